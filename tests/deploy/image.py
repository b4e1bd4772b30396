"""The released image, run without an engine."""

import json
import tempfile
from pathlib import Path

from support import released, run

# What a runtime does for a read-only root, in a mount namespace that ends with the process.
ENTER = """
root=$1 user=$2; shift 2
mount --bind -o ro "$root" "$root"
while [ "$1" != -- ]; do mount --bind -o ro "$1" "$root$2"; shift 2; done; shift
exec chroot --userspec="$user" --groups="${user#*:}" "$root" "$@"
"""


class Image:
    def __init__(self, directory):
        self.directory = directory
        archive = f"docker-archive:{released('*.image.tar')}"
        self.buildah("tag", self.buildah("pull", "--quiet", archive), "relay")
        inspected = json.loads(self.buildah("inspect", "--type=image", "relay"))
        self.config = inspected["OCIv1"]["config"]

    def buildah(self, *arguments):
        return run(
            *("buildah", "--storage-driver=vfs", "--log-level=error"),
            *("--root", self.directory / "store", "--runroot", self.directory / "run"),
            *arguments,
        ).strip()

    def container(self):
        return self.buildah("from", "--pull-never", "relay")

    def root(self):
        """The file system of a new container."""
        return Path(self.buildah("mount", self.container()))

    def volume(self, files):
        """A directory that holds `files`, given as {name: text}."""
        directory = Path(tempfile.mkdtemp(dir=self.directory))
        directory.chmod(0o755)
        for name, text in files.items():
            (directory / name).write_text(text)
            (directory / name).chmod(0o444)
        return directory

    def command(self, mounts, arguments=None, env=()):
        """Runs the image on a read-only root. `mounts` is {path inside: path outside}."""
        root = self.root()
        pairs = []
        for inside, outside in mounts.items():
            target = root / inside.lstrip("/")
            if outside.is_dir():
                target.mkdir(parents=True, exist_ok=True)
            else:
                target.touch()
            pairs += [outside, inside]
        return [
            *("env", "-i", "PATH=/usr/sbin:/usr/bin", *self.config["Env"], *env),
            *("unshare", "--mount", "sh", "-ec", ENTER, "sh"),
            *(root, self.config["User"], *pairs, "--"),
            *self.config["Entrypoint"],
            *(arguments or self.config["Cmd"]),
        ]
