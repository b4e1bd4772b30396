{{- $replicas := include "oblivious-relay.replicas" . -}}
{{- $annotations := deepCopy (.Values.deploymentAnnotations | default dict) -}}
{{- if and .Values.autoscaling.enabled $replicas -}}
{{- $_ := set $annotations "oblivious-relay/replicas-kept" "true" -}}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "oblivious-relay.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
  {{- with $annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $replicas }}
  replicas: {{ . }}
  {{- end }}
  {{- with .Values.minReadySeconds }}
  minReadySeconds: {{ . }}
  {{- end }}
  strategy:
    {{- include "oblivious-relay.strategy" . | nindent 4 }}
  selector:
    matchLabels:
      {{- include "oblivious-relay.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "oblivious-relay.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- include "oblivious-relay.configAnnotation" (list (include "oblivious-relay.config" .) .) | nindent 8 }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: {{ (.Values.serviceAccount).automount | default false }}
      terminationGracePeriodSeconds: {{ include "oblivious-relay.gracePeriod" . }}
      {{- include "oblivious-relay.podSettings" . | nindent 6 }}
      {{- with include "oblivious-relay.sidecars" . }}
      {{- . | nindent 6 }}
      {{- end }}
      containers:
        - name: relay
          args: [serve, --config, /etc/oblivious-relay/relay.yaml]
          {{- include "oblivious-relay.containerSettings" . | nindent 10 }}
          ports:
            - name: public
              containerPort: {{ include "oblivious-relay.port" (first .Values.config.listen) }}
            - name: admin
              containerPort: {{ include "oblivious-relay.port" .Values.config.admin }}
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            {{- mergeOverwrite (dict "periodSeconds" 2 "timeoutSeconds" 2) (.Values.readinessProbe | default dict) | toYaml | nindent 12 }}
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            {{- mergeOverwrite (dict "periodSeconds" 10 "timeoutSeconds" 5) (.Values.livenessProbe | default dict) | toYaml | nindent 12 }}
          {{- include "oblivious-relay.containerInputs" . | nindent 10 }}
        {{- with .Values.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      volumes:
        {{- include "oblivious-relay.volumes" . | nindent 8 }}
      {{- if .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- $ownPods := dict "matchLabels" (include "oblivious-relay.selector" . | fromYaml) }}
        {{- range .Values.topologySpreadConstraints }}
        - {{- set (deepCopy .) "labelSelector" (.labelSelector | default $ownPods) | toYaml | nindent 10 }}
        {{- end }}
      {{- else if .Values.topologyKeys }}
      topologySpreadConstraints:
        {{- range .Values.topologyKeys }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "oblivious-relay.selector" $ | nindent 14 }}
        {{- end }}
      {{- end }}
      {{- with include "oblivious-relay.serviceAccountName" . }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
