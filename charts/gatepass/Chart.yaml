apiVersion: v2
name: gatepass
description: Signed, expiring permissions for what AI agents may reach, with a tamper-evident log
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
