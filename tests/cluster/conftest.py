"""Each test has a namespace of its own, and a gateway outside the cluster."""

import contextlib
import itertools
from collections.abc import Iterator
from types import SimpleNamespace

import pytest
from certificates import make_pki
from cluster import IMAGE, OUTSIDE, Failed, Namespace, eventually
from echo_gateway import Gateway

NUMBERS = itertools.count()


@pytest.fixture
def gateway() -> Iterator[Gateway]:
    with Gateway(address=OUTSIDE) as server:
        yield server


@pytest.fixture(scope="session")
def pki(tmp_path_factory: pytest.TempPathFactory) -> SimpleNamespace:
    return make_pki(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def cluster(gateway: Gateway) -> Iterator[Namespace]:
    config = {
        "routes": [gateway.route("/")],
        "rate_limit": {"per_client": "off"},
        # kube-proxy needs a second or two, and no balancer stands before it.
        "timeouts": {"shutdown_delay": "4s"},
    }
    values = {
        "config": config,
        "image": {"repository": IMAGE},
        "service": {"type": "NodePort"},
        # The machine may have only two cores.
        "resources": {"requests": {"cpu": "100m"}},
    }
    namespace = Namespace(f"test-{next(NUMBERS)}", values)
    namespace.kubectl("create", "namespace", namespace.name)
    eventually("the account", lambda: namespace.get("serviceaccounts")["items"])
    yield namespace

    gateway.release.set()
    # pytest shows these only for a failed test.
    print(namespace.kubectl("get", "pods,events"))
    with contextlib.suppress(Failed):
        selector = "--selector=app.kubernetes.io/name"
        print(namespace.kubectl("logs", selector, "--prefix", "--all-containers"))
    namespace.kubectl("delete", "namespace", namespace.name, "--wait=false")
