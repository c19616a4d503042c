apiVersion: v2
name: aegis
description: Keeps Falco and other collectors from dropping events, on each node
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
