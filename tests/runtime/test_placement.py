"""GPUs under SLURM and the coordinator's address, from made-up environments. Nothing here opens a socket."""

import socket

import jax
import pytest

from fareadj_jax.runtime import jax_compat
from fareadj_jax.runtime.hosts import Cluster, Team
from fareadj_jax.runtime.placement import listening_address, slurm_devices

SECOND_OF_TWO = {
    "SLURM_LOCALID": "1",
    "SLURM_NODEID": "2",
    "SLURM_STEP_TASKS_PER_NODE": "2(x3),1",
    "CUDA_VISIBLE_DEVICES": "0,1,2,3",
}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (1, 3)),
        ({"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "0"}, None),
        ({"SLURM_TRES_PER_TASK": "gres/gpu:2", "CUDA_VISIBLE_DEVICES": "0,1"}, None),
        ({"SLURM_GPUS_PER_TASK": "2", "SLURM_GPU_BIND": "none"}, (1, 3)),
        ({"JAX_LOCAL_DEVICE_IDS": "2,3"}, None),
        ({"SLURM_NODEID": "3", "SLURM_LOCALID": "0"}, None),
        ({"CUDA_VISIBLE_DEVICES": "GPU-8f6e"}, (0,)),
        ({"CUDA_VISIBLE_DEVICES": "", "SLURM_GPUS_ON_NODE": "2"}, (1,)),
        ({"SLURM_STEP_TASKS_PER_NODE": ""}, (1,)),
    ],
)
def test_a_task_takes_its_share_of_the_gpus_that_it_sees(changes, expected):
    assert slurm_devices(SECOND_OF_TWO | changes) == expected


@pytest.mark.parametrize(
    ("coordinator", "resolves_to", "environment", "expected"),
    [
        ("node07:99", "192.0.2.7", {}, "node07:99"),
        ("node07:99", "127.0.1.1", {}, "[::]:99"),
        ("node07:99", "127.0.1.1", {"SLURM_STEP_NUM_NODES": "1"}, "node07:99"),
        ("node07:99", "127.0.1.1", {"JAX_COORDINATOR_BIND_ADDRESS": "192.0.2.7:99"}, "192.0.2.7:99"),
        ("localhost:99", "127.0.0.1", {}, "localhost:99"),
        ("127.0.0.1:99", "127.0.0.1", {}, "127.0.0.1:99"),
        ("[::1]:99", "::1", {}, "[::1]:99"),
    ],
)
def test_the_coordinator_listens_where_its_peers_can_reach_it(
    monkeypatch, coordinator, resolves_to, environment, expected
):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolves_to, 0))])
    assert listening_address(coordinator, environment) == expected


def test_jax_is_given_the_address_and_the_devices(monkeypatch):
    def stop(*arguments, **keywords):
        raise InterruptedError(arguments[3], keywords["coordinator_bind_address"])

    monkeypatch.setattr(jax.distributed, "initialize", stop)
    monkeypatch.setattr(jax_compat, "_prefer", lambda **_: None)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.2:99")
    with pytest.raises(InterruptedError) as given:
        Team.join(Cluster("127.0.0.1:99", 2, 0, 5, (1, 3)))
    assert given.value.args == ((1, 3), "127.0.0.2:99")
