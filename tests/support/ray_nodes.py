"""A Ray head and one worker node, as a script. `ray start` joins no second node on loopback."""

import signal
import sys
from pathlib import Path

from ray.cluster_utils import Cluster

if __name__ == "__main__":
    folder, port, jobs = Path(sys.argv[1]), *map(int, sys.argv[2:])
    node = {"num_cpus": 1, "object_store_memory": 10**8, "dashboard_agent_listen_port": 0}
    head = {
        "gcs_server_port": port,
        "include_dashboard": bool(jobs),
        "dashboard_host": "127.0.0.1",
        "dashboard_port": jobs,
        "temp_dir": str(folder),
        "_system_config": {"health_check_period_ms": 500, "health_check_initial_delay_ms": 0},
    }
    worker = Cluster(initialize_head=True, head_node_args=node | head).add_node(**node)
    (folder / f"worker-{worker.all_processes['raylet'][0].process.pid}").touch()
    signal.pause()
