{{- $tls := (first (include "oblivious-relay.config" . | fromYaml).listen).tls | empty | not -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  {{- /* The default policy replaces each client's address with a node's. */}}
  externalTrafficPolicy: Local
  {{- end }}
  selector:
    {{- include "oblivious-relay.selector" . | nindent 4 }}
  ports:
    - name: {{ ternary "https" "http" $tls }}
      port: {{ .Values.service.port | default (ternary 443 80 $tls) }}
      targetPort: public
