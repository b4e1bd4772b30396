"""Rendering the Helm chart."""

import re
from pathlib import Path

import helm_python as helm
import yaml
from support import DEPLOY, ROOT

CHART = DEPLOY / "helm" / "oblivious-relay"
# The manual's example values, so that they are tested as they are written there.
MANUAL = [
    yaml.safe_load(block)
    for block in re.findall(
        r"```yaml\n(# values.yaml.*?)```",
        (ROOT / "docs" / "kubernetes.md").read_text(),
        re.DOTALL,
    )
]


def annotations(manifest):
    return manifest["metadata"].get("annotations", {})


class Release:
    def __init__(self, values, name="test", folder=CHART, **options):
        with helm.Chart.load(folder) as chart:
            chart.validate_schema(values)
            files = chart.render(values, name=name, namespace="relays", **options)
        self.notes = files.pop("oblivious-relay/templates/NOTES.txt")
        documents = [
            document
            for path, text in files.items()
            if Path(path).suffix == ".yaml"
            for document in yaml.safe_load_all(text)
            if document
        ]
        self.hooks = [d for d in documents if "helm.sh/hook" in annotations(d)]
        self.objects = [d for d in documents if d not in self.hooks]
        self.template = self.one("Deployment")["spec"]["template"]
        self.pod = self.template["spec"]
        self.container = self.pod["containers"][0]
        self.config_text = annotations(self.template)["oblivious-relay/config"]
        self.ports = {p["name"]: p["containerPort"] for p in self.container["ports"]}

    def all(self, kind):
        return [o for o in self.objects if o["kind"] == kind]

    def one(self, kind):
        [found] = self.all(kind)
        return found
