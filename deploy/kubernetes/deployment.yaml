# Generated from the Helm chart by generate.py.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: oblivious-relay
  labels:
    app.kubernetes.io/name: oblivious-relay
    app.kubernetes.io/instance: oblivious-relay
    app.kubernetes.io/version: 0.1.0
spec:
  replicas: 2
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: oblivious-relay
      app.kubernetes.io/instance: oblivious-relay
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: oblivious-relay
        app.kubernetes.io/name: oblivious-relay
        app.kubernetes.io/version: 0.1.0
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 200
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: relay
        args:
        - serve
        - --config
        - /etc/oblivious-relay/relay.yaml
        image: registry.example/oblivious-relay:0.1.0
        imagePullPolicy: IfNotPresent
        securityContext:
          allowPrivilegeEscalation: false
          capabilities:
            drop:
            - ALL
          readOnlyRootFilesystem: true
        terminationMessagePolicy: FallbackToLogsOnError
        resources:
          limits:
            memory: 1Gi
          requests:
            cpu: 500m
            memory: 128Mi
        ports:
        - name: public
          containerPort: 8080
        - name: admin
          containerPort: 9458
        readinessProbe:
          httpGet:
            path: /readyz
            port: admin
          periodSeconds: 2
          timeoutSeconds: 2
        livenessProbe:
          httpGet:
            path: /healthz
            port: admin
          periodSeconds: 10
          timeoutSeconds: 5
        volumeMounts:
        - name: config
          mountPath: /etc/oblivious-relay
          readOnly: true
        - name: tls
          mountPath: /run/tls
          readOnly: true
      volumes:
      - name: config
        configMap:
          name: oblivious-relay
      - name: tls
        secret:
          secretName: oblivious-relay-tls
          defaultMode: 288
      topologySpreadConstraints:
      - topologyKey: kubernetes.io/hostname
        maxSkew: 1
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/name: oblivious-relay
            app.kubernetes.io/instance: oblivious-relay
      - topologyKey: topology.kubernetes.io/zone
        maxSkew: 1
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/name: oblivious-relay
            app.kubernetes.io/instance: oblivious-relay
