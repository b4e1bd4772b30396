{{/* The TLS Secret, if it is the relay that serves it. */}}
{{- define "oblivious-relay.mountedTlsSecret" -}}
{{- if not .Values.ingress.enabled -}}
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
{{- toYaml $config -}}
{{- end -}}

{{/* The settings that a running relay cannot reload. */}}
{{- define "oblivious-relay.restartSettings" -}}
{{- $config := include "oblivious-relay.config" . | fromYaml -}}
{{- list $config.listen $config.admin $config.workers ($config.log).format ($config.limits).max_connections | toJson -}}
{{- end -}}

{{/* The port of a listener. */}}
{{- define "oblivious-relay.port" -}}
{{- .address | splitList ":" | last -}}
{{- end -}}

{{/* The pod must outlive both phases of the relay's shutdown. The fallbacks are the relay's defaults. */}}
{{- define "oblivious-relay.gracePeriod" -}}
{{- $timeouts := .Values.config.timeouts | default dict -}}
{{- $delay := include "oblivious-relay.seconds" (dig "shutdown_delay" 0 $timeouts) -}}
{{- $drain := include "oblivious-relay.seconds" (dig "drain" 30 $timeouts) -}}
{{- add $delay $drain 5 -}}
{{- end -}}

{{/* A duration such as 45, 500ms or 1m30s in whole seconds, rounded up. */}}
{{- define "oblivious-relay.seconds" -}}
{{- $text := toString . | nospace -}}
{{- $term := "[0-9]+(\\.[0-9]+)?(ms|s|m|h|$)" -}}
{{- if not (regexMatch (printf "^(%s)+$" $term) $text) -}}
{{- fail (printf "cannot derive the grace period from %q: write config.timeouts.shutdown_delay and drain like 45s or 1m30s" $text) -}}
{{- end -}}
{{- $secondsPer := dict "ms" 0.001 "" 1 "s" 1 "m" 60 "h" 3600 -}}
{{- $total := 0 -}}
{{- range regexFindAll $term $text -1 -}}
{{- $total = addf $total (mulf (regexFind "[0-9.]+" .) (get $secondsPer (regexFind "[a-z]+" .))) -}}
{{- end -}}
{{- ceil $total | int -}}
{{- end -}}
