{{- /*
Runs `check` before an upgrade changes anything, so that Helm shows the relay's own message. The
rollout is safe without it, so it is left out wherever it might stop a good upgrade: if something that
its pod needs may come with the upgrade itself or from a webhook, or if an unfinished rollout has the
room for it. It gets no file or variable unless the config reads one.
*/ -}}
{{- $account := .Values.serviceAccount | default dict -}}
{{- $hasInputs := include "oblivious-relay.configHasInputs" . -}}
{{- $objectsMayCome := or .Values.extraObjects (not .Chart.IsRoot) -}}
{{- $inputsMayCome := or $objectsMayCome .Values.extraVolumeMounts .Values.podAnnotations .Values.certificate.enabled $account.automount $account.annotations -}}
{{- $namesObjects := or (include "oblivious-relay.serviceAccountName" .) (include "oblivious-relay.imagePullSecrets" .) .Values.priorityClassName -}}
{{- $mightFail := or (and $hasInputs $inputsMayCome) (and $namesObjects $objectsMayCome) (include "oblivious-relay.isRollingOut" .) -}}
{{- $isWanted := and .Release.IsUpgrade (dig "enabled" true (.Values.upgradeCheck | default dict)) -}}
{{- if and $isWanted (include "oblivious-relay.configIsInPod" .) (not $mightFail) -}}
{{- $volumes := include "oblivious-relay.volumes" . | fromYamlArray -}}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "oblivious-relay.name" . }}-check
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.hookPodLabels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
    linkerd.io/inject: disabled
    {{- include "oblivious-relay.configAnnotation" (list (include "oblivious-relay.withDrain" (list .Values.config .)) .) | nindent 4 }}
spec:
  automountServiceAccountToken: false
  {{- if not $account.create }}
  {{- with include "oblivious-relay.serviceAccountName" . }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  {{- end }}
  {{- include "oblivious-relay.hookPodSettings" . | nindent 2 }}
  containers:
    {{- /* A variable may name the container, as the source of its resources. */}}
    - name: relay
      args: [check, --config, /etc/oblivious-relay/relay.yaml]
      {{- include "oblivious-relay.containerSettings" . | nindent 6 }}
      {{- if $hasInputs }}
      {{- include "oblivious-relay.containerInputs" . | nindent 6 }}
      {{- else }}
      volumeMounts: [{ name: config, mountPath: /etc/oblivious-relay, readOnly: true }]
      {{- end }}
  volumes:
    - {{ first $volumes | toJson }}
    {{- if $hasInputs }}
    {{- range rest $volumes }}
    {{- if .secret }}
    {{- /* The relay names a missing file, where the pod would wait for it. */}}
    - {{ set (deepCopy .) "secret" (merge (dict "optional" true) .secret) | toJson }}
    {{- end }}
    {{- end }}
    {{- end }}
{{- end }}
