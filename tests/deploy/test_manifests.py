"""The plain manifests in deploy/kubernetes."""

import json
import os
import shutil
import sys

import kubernetes_validate
import pytest
import yaml
from support import DEPLOY, free_ports, run


def test_they_match_the_chart():
    assert run(sys.executable, DEPLOY / "kubernetes" / "generate.py", "--check") == ""


def test_a_change_to_the_chart_is_drift_until_they_are_regenerated(tmp_path):
    copy = shutil.copytree(DEPLOY, tmp_path / "deploy")
    generate = (sys.executable, copy / "kubernetes" / "generate.py")
    values = copy / "helm" / "oblivious-relay" / "values.yaml"
    changed = yaml.safe_load(values.read_text())
    changed["replicaCount"] = 5
    changed["podDisruptionBudget"]["enabled"] = False
    values.write_text(yaml.safe_dump(changed))

    both = "(?s)deployment.yaml differs.*poddisruptionbudget.yaml differs"
    with pytest.raises(AssertionError, match=both):
        run(*generate, "--check")
    run(*generate)
    assert run(*generate, "--check") == ""


def test_kustomize_builds_valid_objects_with_the_operators_image(tmp_path):
    copy = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes")
    kustomization = yaml.safe_load((copy / "kustomization.yaml").read_text())
    kustomization["images"][0]["newName"] = "mine.example/relay"
    (copy / "kustomization.yaml").write_text(yaml.safe_dump(kustomization))

    # Some builds of kubectl ask a cluster for its version first; give them a closed port.
    cluster = {"server": f"http://127.0.0.1:{free_ports(1)[0]}"}
    kubeconfig = {
        "clusters": [{"name": "none", "cluster": cluster}],
        "contexts": [{"name": "none", "context": {"cluster": "none"}}],
        "current-context": "none",
    }
    (tmp_path / "kubeconfig").write_text(json.dumps(kubeconfig))
    env = os.environ | {"KUBECONFIG": str(tmp_path / "kubeconfig")}

    built = run("kubectl", "kustomize", copy, env=env)
    objects = {o["kind"]: o for o in yaml.safe_load_all(built)}
    assert set(objects) == {"ConfigMap", "Deployment", "PodDisruptionBudget", "Service"}
    for manifest in objects.values():
        kubernetes_validate.validate(manifest, "1.37", strict=True)
    [container] = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    assert container["image"].startswith("mine.example/relay:")
