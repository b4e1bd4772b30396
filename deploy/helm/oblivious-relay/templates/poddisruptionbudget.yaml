{{- if .Values.podDisruptionBudget.enabled -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "oblivious-relay.selector" . | nindent 6 }}
{{- end }}
