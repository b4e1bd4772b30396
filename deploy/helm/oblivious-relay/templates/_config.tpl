{{/* The TLS Secret, if it is the relay that serves it. */}}
{{- define "oblivious-relay.mountedTlsSecret" -}}
{{- if not (or .Values.ingress.enabled (.Values.httpRoute).enabled) -}}
{{ include "oblivious-relay.tlsSecret" . }}
{{- end -}}
{{- end -}}

{{/* The config file: the `config` value, with that Secret on the first listener. */}}
{{- define "oblivious-relay.config" -}}
{{- $config := deepCopy .Values.config -}}
{{- if not (or $config.routes ($config.discovery).purposes) -}}
{{- fail "set config.routes, config.discovery.purposes or both" -}}
{{- end -}}
{{- range $config.listen -}}
{{- if hasKey (.tls | default dict) "acme" -}}
{{- fail "tls.acme is for one server, as a challenge may reach any replica: use certificate.enabled or tls.secretName" -}}
{{- end -}}
{{- end -}}
{{- $public := first $config.listen -}}
{{- if and (include "oblivious-relay.mountedTlsSecret" .) (not $public.tls) -}}
{{- $_ := set $public "tls" (dict "cert_file" "/run/tls/tls.crt" "key_file" "/run/tls/tls.key") -}}
{{- end -}}
{{- include "oblivious-relay.withDrain" (list $config .) -}}
{{- end -}}

{{/* Takes a config and the chart. Gives its text, with a drain for the slowest answer unless it has one. */}}
{{- define "oblivious-relay.withDrain" -}}
{{- $config := deepCopy (first .) -}}
{{- if and $config.timeouts (not (hasKey $config.timeouts "drain")) -}}
{{- $_ := set $config.timeouts "drain" (printf "%ss" (include "oblivious-relay.slowestAnswer" (last .))) -}}
{{- end -}}
{{- toYaml $config -}}
{{- end -}}

{{/*
Not empty if the config travels in an annotation of the pod, so that each pod keeps its own whatever
becomes of an upgrade. A pod's annotations hold 256 KiB together, so a larger one needs a ConfigMap.
*/}}
{{- define "oblivious-relay.configIsInPod" -}}
{{- if le (len (include "oblivious-relay.config" .)) 204800 }}yes{{ end -}}
{{- end -}}

{{/* Not empty if the operator's config reads a file or a variable. */}}
{{- define "oblivious-relay.configHasInputs" -}}
{{- if regexMatch `_file"|\$\{` (toJson .Values.config) }}yes{{ end -}}
{{- end -}}

{{/* The port of a listener. */}}
{{- define "oblivious-relay.port" -}}
{{- .address | splitList ":" | last -}}
{{- end -}}

{{- define "oblivious-relay.servicePort" -}}
{{- .Values.service.port | default ((first (include "oblivious-relay.config" . | fromYaml).listen).tls | empty | ternary 80 443) -}}
{{- end -}}
