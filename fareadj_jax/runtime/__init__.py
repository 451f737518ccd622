"""Where work runs: tiles, threads, devices, hosts and the compilation cache."""
