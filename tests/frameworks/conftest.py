import os

import pytest

os.environ["KERAS_BACKEND"] = "torch"
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # binds Ray to loopback, on any system
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  # or the other test worker starves the trials
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"


@pytest.fixture(scope="session")
def local_ray(tmp_path_factory):
    import ray

    # Without a cluster file in its home, Ray asks cloud metadata servers where it runs, statistics or not.
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(home))
        ray.init(address="local", num_cpus=1, include_dashboard=False, object_store_memory=10**8)
        assert ray.util.get_node_ip_address() == "127.0.0.1"
        yield
        ray.shutdown()
