"""In place of CoreDNS: answers for SERVICE.NAMESPACE.svc.cluster.local, and for nothing else."""

import os
import socket
import socketserver
import struct
import subprocess
import sys

KUBECTL = os.environ["CLUSTER_TOOLS"] + "/bin/kubectl"
HEADER = 12
TYPE_A = b"\0\1"
FOUND, NO_SUCH_NAME = 0x8580, 0x8583


def address_of(labels: list[str]) -> str:
    """Empty if there is no such Service. Asking each time means that no name is late."""
    if labels[2:] != ["svc", "cluster", "local"]:
        return ""
    command = [KUBECTL, "get", "service", labels[0], "--namespace", labels[1]]
    command += ["--output", "jsonpath={.spec.clusterIP}"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


class Query(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        query, server = self.request
        labels, end = [], HEADER
        while length := query[end]:
            labels.append(query[end + 1 : end + 1 + length].decode())
            end += 1 + length
        question = query[HEADER : end + 5]
        address = address_of(labels)
        record = b""
        if address and question[-4:-2] == TYPE_A:
            record = struct.pack("!HHHIH", 0xC000 + HEADER, 1, 1, 5, 4)
            record += socket.inet_aton(address)
        flags = FOUND if address else NO_SUCH_NAME
        header = query[:2] + struct.pack("!5H", flags, 1, bool(record), 0, 0)
        server.sendto(header + question + record, self.client_address)


if __name__ == "__main__":
    socketserver.ThreadingUDPServer((sys.argv[1], 53), Query).serve_forever()
