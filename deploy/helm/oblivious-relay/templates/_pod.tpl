{{/* The parts of a pod that the relay shares with the pods that check it. */}}

{{/* Takes the config's text and the chart. */}}
{{- define "oblivious-relay.configAnnotation" -}}
{{- if include "oblivious-relay.configIsInPod" (last .) -}}
oblivious-relay/config: |
  {{- first . | nindent 2 }}
{{- else -}}
checksum/config: {{ first . | sha256sum | quote }}
{{- end -}}
{{- end -}}

{{- define "oblivious-relay.podSettings" -}}
{{- /* Service links would set OBLIVIOUS_RELAY_* variables, which is where the relay reads its flags. */ -}}
enableServiceLinks: false
securityContext:
  {{- include "oblivious-relay.securityContext" (list .Values "podSecurityContext") | nindent 2 }}
{{- with include "oblivious-relay.imagePullSecrets" . }}
imagePullSecrets:
  {{- trim . | nindent 2 }}
{{- end }}
{{- range $key, $value := pick .Values "dnsConfig" "dnsPolicy" "nodeSelector" "priorityClassName" "tolerations" }}
{{- if $value }}
{{ dict $key $value | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "oblivious-relay.containerSettings" -}}
image: {{ include "oblivious-relay.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  {{- include "oblivious-relay.securityContext" (list .Values "securityContext") | nindent 2 }}
{{- /* A config error then shows in `kubectl describe pod`. */}}
terminationMessagePolicy: FallbackToLogsOnError
{{- /* A hook asks for the same, so that a namespace whose limits admit the relay admits it too. */}}
{{- with .Values.resources }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{/* The config, and all that it may read. */}}
{{- define "oblivious-relay.containerInputs" -}}
volumeMounts:
  - name: config
    mountPath: /etc/oblivious-relay
    readOnly: true
  {{- if include "oblivious-relay.mountedTlsSecret" . }}
  - name: tls
    mountPath: /run/tls
    readOnly: true
  {{- end }}
  {{- range $index, $name := .Values.secrets }}
  - name: secret-{{ $index }}
    mountPath: /run/secrets/{{ $name }}
    readOnly: true
  {{- end }}
  {{- with .Values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- range $key, $value := pick .Values "env" "envFrom" }}
{{- if $value }}
{{ dict $key $value | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "oblivious-relay.volumes" -}}
- name: config
  {{- if include "oblivious-relay.configIsInPod" . }}
  downwardAPI:
    items:
      - path: relay.yaml
        fieldRef:
          fieldPath: metadata.annotations['oblivious-relay/config']
  {{- else }}
  configMap:
    name: {{ include "oblivious-relay.name" . }}
  {{- end }}
{{- with include "oblivious-relay.mountedTlsSecret" . }}
- name: tls
  secret:
    secretName: {{ quote . }}
    defaultMode: 0440
{{- end }}
{{- range $index, $name := .Values.secrets }}
- name: secret-{{ $index }}
  secret:
    secretName: {{ $name | quote }}
    defaultMode: 0440
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* Native sidecars start before the relay and stop after it. */}}
{{- define "oblivious-relay.sidecars" -}}
{{- with .Values.sidecars -}}
initContainers:
  {{- range . }}
  - {{- set (deepCopy .) "restartPolicy" "Always" | toYaml | nindent 4 }}
  {{- end }}
{{- end -}}
{{- end -}}

{{/*
What a pod that runs once needs. It lacks the relay's selector, so that no Service or budget counts
it, and stays out of a mesh, whose sidecar might never end.
*/}}
{{- define "oblivious-relay.hookPodLabels" -}}
{{- $labels := merge (include "oblivious-relay.labels" . | fromYaml) (.Values.podLabels | default dict) -}}
{{- $_ := set $labels "app.kubernetes.io/name" "oblivious-relay-hook" -}}
{{- set $labels "sidecar.istio.io/inject" "false" | toYaml -}}
{{- end -}}

{{- define "oblivious-relay.hookPodSettings" -}}
restartPolicy: Never
{{ include "oblivious-relay.podSettings" . }}
{{- with (.Values.affinity).nodeAffinity }}
affinity:
  {{- dict "nodeAffinity" . | toYaml | nindent 2 }}
{{- end }}
{{- end -}}
