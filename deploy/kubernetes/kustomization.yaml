# Generated from the Helm chart by generate.py.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- deployment.yaml
- poddisruptionbudget.yaml
- service.yaml
configMapGenerator:
- name: oblivious-relay
  files:
  - relay.yaml
images:
- name: registry.example/oblivious-relay
  newName: registry.example/oblivious-relay
