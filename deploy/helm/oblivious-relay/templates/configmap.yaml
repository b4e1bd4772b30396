apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
data:
  relay.yaml: |
    {{- include "oblivious-relay.config" . | nindent 4 }}
