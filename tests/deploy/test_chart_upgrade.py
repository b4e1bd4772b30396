"""`helm upgrade --reuse-values`, which renders today's templates with an earlier values.yaml."""

import shutil
from pathlib import Path
from typing import Any

import pytest
from chart import CHART, MANUAL, Release
from test_chart import EVERY_OPTION, values

STORED = sorted(Path(__file__).with_name("stored").glob("values-*.yaml"))
GIVEN = {
    "routes-only": values(),
    "every-option": EVERY_OPTION,
    "one-switch-each": values(
        prometheusRule={"enabled": True}, serviceAccount={"create": True}
    ),
    "part-of-a-context": values(
        podSecurityContext={"runAsUser": 1000},
        securityContext={"readOnlyRootFilesystem": False},
    ),
    **{f"manual-{index}": example for index, example in enumerate(MANUAL)},
}


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.stem)
@pytest.mark.parametrize("given", GIVEN.values(), ids=GIVEN.keys())
def test_reused_values_give_what_a_new_install_does(
    stored: Path, given: dict[str, Any], tmp_path: Path
) -> None:
    folder = shutil.copytree(CHART, tmp_path / CHART.name)
    shutil.copy(stored, folder / "values.yaml")
    reused = Release(given, folder=folder, is_upgrade=True)
    fresh = Release(given, is_upgrade=True)
    assert (reused.objects, reused.hooks) == (fresh.objects, fresh.hooks)


def test_a_context_that_was_set_to_null_stays_empty() -> None:
    release = Release(values(podSecurityContext=None, securityContext=None))
    assert not release.pod["securityContext"]
    assert not release.container["securityContext"]
