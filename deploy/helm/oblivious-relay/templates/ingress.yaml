{{- if .Values.ingress.enabled -}}
{{- if not .Values.config.trusted_proxies -}}
{{- fail "set config.trusted_proxies to the ingress controller's addresses, or all clients share one rate limit" -}}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
  {{- $derived := dict "nginx.ingress.kubernetes.io/proxy-read-timeout" (include "oblivious-relay.proxyTimeout" .) }}
  {{- if include "oblivious-relay.tlsSecret" . }}
  {{- /* Traefik would serve plain HTTP too. */}}
  {{- $_ := set $derived "traefik.ingress.kubernetes.io/router.tls" "true" }}
  {{- end }}
  annotations:
    {{- merge (deepCopy (.Values.ingress.annotations | default dict)) $derived | toYaml | nindent 4 }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ . | quote }}
  {{- end }}
  {{- with include "oblivious-relay.tlsSecret" . }}
  tls:
    - secretName: {{ . | quote }}
      hosts:
        {{- toYaml $.Values.ingress.hosts | nindent 8 }}
  {{- end }}
  rules:
    {{- range .Values.ingress.hosts }}
    - host: {{ . | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ include "oblivious-relay.name" $ }}
                port:
                  name: {{ if (first $.Values.config.listen).tls }}https{{ else }}http{{ end }}
    {{- end }}
{{- end }}
