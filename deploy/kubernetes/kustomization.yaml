# Generated from the Helm chart by generate.py.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- configmap.yaml
- deployment.yaml
- poddisruptionbudget.yaml
- service.yaml
images:
- name: registry.example/oblivious-relay
  newName: registry.example/oblivious-relay
