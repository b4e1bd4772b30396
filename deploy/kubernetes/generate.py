#!/usr/bin/env python3
"""Render the Helm chart into the plain manifests beside this file.

Needs the PyPI packages helm-python-sdk and PyYAML.
"""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import helm_python as helm
import yaml

HERE = Path(__file__).resolve().parent
CHART = HERE.parent / "helm" / "oblivious-relay"
VALUES = HERE.parent / "packaging" / "manifest-values.yaml"
NAME = "oblivious-relay"
HEADER = "# Generated from the Helm chart by generate.py.\n"
# Helm does not manage these objects, and `kubectl -n` picks their namespace.
HELM_ONLY = re.compile(
    r"^(  namespace| +app\.kubernetes\.io/managed-by): .*\n", re.MULTILINE
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--check", action="store_true", help="write nothing; fail if a file differs"
    )
    check = parser.parse_args().check

    wanted = manifests()
    present = {p.name: p.read_text() for p in HERE.glob("*.yaml") if p != VALUES}
    stale = sorted(n for n in wanted | present if wanted.get(n) != present.get(n))
    for name in stale:
        if check:
            print(f"{name} differs from the chart: run {__file__}", file=sys.stderr)
        elif name in wanted:
            (HERE / name).write_text(wanted[name])
        elif present[name].startswith(HEADER):
            (HERE / name).unlink()
    return 1 if check and stale else 0


def manifests() -> dict[str, str]:
    """The text of each generated file, by its name."""
    values = yaml.safe_load(VALUES.read_text())
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        rendered = chart.render(values, name=NAME, namespace=NAME)
        image = chart.merge_values(values)["image"]["repository"]

    files = {
        Path(path).name: HELM_ONLY.sub("", text).strip() + "\n"
        for path, text in rendered.items()
        if path.endswith(".yaml") and "/tests/" not in path and text.strip()
    }
    deployment = yaml.safe_load(files["deployment.yaml"])
    config = take_config(deployment["spec"]["template"])
    files["deployment.yaml"] = yaml.safe_dump(deployment, sort_keys=False)
    kustomization = {
        "apiVersion": "kustomize.config.k8s.io/v1beta1",
        "kind": "Kustomization",
        "resources": sorted(files),
        "configMapGenerator": [{"name": NAME, "files": ["relay.yaml"]}],
        "images": [{"name": image, "newName": image}],
    }
    files["kustomization.yaml"] = yaml.safe_dump(kustomization, sort_keys=False)
    files["relay.yaml"] = config
    return {name: HEADER + text for name, text in files.items()}


def take_config(pod: dict[str, Any]) -> str:
    """Moves the config out of the pod, into a file that is easier to edit.

    Kustomize names its ConfigMap by the content and deletes none, so each pod still has its own.
    """
    config: str = pod["metadata"].pop("annotations")["oblivious-relay/config"]
    pod["spec"]["volumes"][0] = {"name": "config", "configMap": {"name": NAME}}
    return config


if __name__ == "__main__":
    sys.exit(main())
