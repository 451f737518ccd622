"""Which of its host's GPUs a process takes, and where the coordinator listens."""

import re
import socket
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address


def slurm_devices(environment: Mapping[str, str]) -> tuple[int, ...] | None:
    """This task's share of the GPUs that it sees. None leaves that to `JAX_LOCAL_DEVICE_IDS`, or is all."""
    binding = " ".join(environment.get(f"SLURM_{name}", "") for name in ("GPU_BIND", "TRES_BIND"))
    is_bound = "SLURM_GPUS_PER_TASK" in environment or "gpu" in environment.get("SLURM_TRES_PER_TASK", "")
    is_bound = (is_bound and "none" not in binding) or bool(re.search("per_task|single|map_|mask_", binding))
    tasks = _tasks_on_node(environment)
    if environment.get("JAX_LOCAL_DEVICE_IDS") or is_bound or tasks == 1:
        return None
    task = int(environment["SLURM_LOCALID"])
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    count = listed.count(",") + 1 if listed else int(environment.get("SLURM_GPUS_ON_NODE", 0))
    if not count:
        return (task,)
    return tuple(range(task % count, count, tasks or count))


def _tasks_on_node(environment: Mapping[str, str]) -> int | None:
    """SLURM writes 2, 2, 2 and 1 as `2(x3),1`."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(environment.get("SLURM_NODEID", len(by_node)))
    return by_node[node] if node < len(by_node) else None


def listening_address(coordinator: str, environment: Mapping[str, str]) -> str:
    """The port has no authentication, so this is its own address, unless other hosts cannot reach that."""
    if given := environment.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return given
    host, _, port = coordinator.rpartition(":")
    is_one_host = host == "localhost" or environment.get("SLURM_STEP_NUM_NODES") == "1"
    with suppress(ValueError):
        ip_address(host.strip("[]"))
        return coordinator
    with suppress(OSError):
        # Debian, for one, gives a host's own name the address 127.0.1.1.
        found = socket.getaddrinfo(host, None)
        if not is_one_host and all(ip_address(entry[4][0]).is_loopback for entry in found):
            return f"[::]:{port}"
    return coordinator
