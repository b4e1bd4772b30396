{{- if .Values.certificate.enabled -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
spec:
  secretName: {{ include "oblivious-relay.tlsSecret" . | quote }}
  dnsNames:
    {{- toYaml .Values.certificate.dnsNames | nindent 4 }}
  issuerRef:
    {{- toYaml .Values.certificate.issuerRef | nindent 4 }}
  {{- /* Far cheaper to sign with than the default, RSA. */}}
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Always
{{- end }}
