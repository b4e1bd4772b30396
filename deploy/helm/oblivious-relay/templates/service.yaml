{{- $tls := (first (include "oblivious-relay.config" . | fromYaml).listen).tls | empty | not -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "oblivious-relay.labels" . | fromYaml) (.Values.service.labels | default dict) | toYaml | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  {{- /* Kubernetes' own default replaces each client's address with a node's. */}}
  externalTrafficPolicy: {{ .Values.service.externalTrafficPolicy | default "Local" }}
  {{- end }}
  {{- with pick .Values.service "ipFamilyPolicy" "ipFamilies" "loadBalancerClass" "loadBalancerSourceRanges" }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
  selector:
    {{- include "oblivious-relay.selector" . | nindent 4 }}
  ports:
    - name: {{ ternary "https" "http" $tls }}
      port: {{ include "oblivious-relay.servicePort" . }}
      targetPort: public
      {{- with .Values.service.nodePort }}
      nodePort: {{ . }}
      {{- end }}
