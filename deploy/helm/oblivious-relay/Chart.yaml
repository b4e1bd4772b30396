apiVersion: v2
name: oblivious-relay
description: An Oblivious HTTP (RFC 9458) relay
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.25.0-0"
keywords: [ohttp, privacy, relay]
