# jarkeeper as a native sidecar, for Kubernetes 1.29 or later. docs/guides/deploy.md explains it.
# It needs the password of its login:
#
#   kubectl create secret generic wiki --from-file=password=wiki-password.txt

apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 1
  selector:
    matchLabels: { app: app }
  template:
    metadata:
      labels: { app: app }
    spec:
      initContainers:
        # It starts before the application, which waits for its startup probe, and stops after it.
        - name: jarkeeper
          restartPolicy: Always
          image: jarkeeper:0.3.0
          env:
            # Only this pod can connect.
            - { name: JARKEEPER_LISTEN, value: "127.0.0.1:3128" }
            - { name: JARKEEPER_PUBLISH_CA, value: /ca/ca.pem }
            - { name: JARKEEPER_PUBLISH_BUNDLE, value: /ca/bundle.pem }
            - { name: JARKEEPER_LOG_FORMAT, value: json }
            - name: JARKEEPER_CONFIG_TOML
              value: |
                [[site]]
                host = "wiki.example.com"
                [site.login]
                page = "https://wiki.example.com/start"
                user = "alice"
                password = "${file:/secrets/wiki/password}"
                on_failure = "error"
            - { name: JARKEEPER_METRICS, value: "0.0.0.0:9128" }
            # With a redis:// URL in this secret, jars outlive the pod and replicas share them.
            - name: JARKEEPER_STORE
              valueFrom:
                secretKeyRef: { name: jarkeeper, key: store, optional: true }
          ports:
            - { name: metrics, containerPort: 9128 }
          # No probe asks for the store: while Redis is away, the application's other work goes on.
          startupProbe:
            exec: { command: [/jarkeeper, health, --alive] }
            periodSeconds: 1
            timeoutSeconds: 6
            failureThreshold: 60
          livenessProbe:
            exec: { command: [/jarkeeper, health, --alive] }
            timeoutSeconds: 6
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: state, mountPath: /state }
            - { name: ca, mountPath: /ca }
            # The application does not mount it. Each login reads it anew, so a change needs no restart.
            - { name: wiki, mountPath: /secrets/wiki, readOnly: true }
      containers:
        - name: app
          # Your application in place of these two lines.
          image: curlimages/curl
          command: [sh, -c, "while true; do curl -sS https://wiki.example.com/start; sleep 60; done"]
          env:
            - { name: http_proxy, value: "http://127.0.0.1:3128" }
            - { name: https_proxy, value: "http://127.0.0.1:3128" }
            - { name: HTTP_PROXY, value: $(http_proxy) }
            - { name: HTTPS_PROXY, value: $(https_proxy) }
            # The pod itself, the cluster's services by their long names, and its API.
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - name: no_proxy
              value: localhost,127.0.0.1,::1,$(POD_IP),.svc,.cluster.local,$(KUBERNETES_SERVICE_HOST)
            - { name: NO_PROXY, value: $(no_proxy) }
            # Our CA, and the usual roots for what does not come through us.
            - { name: SSL_CERT_FILE, value: /ca/bundle.pem }
            - { name: CURL_CA_BUNDLE, value: /ca/bundle.pem }
            - { name: REQUESTS_CA_BUNDLE, value: /ca/bundle.pem }
            - { name: NODE_EXTRA_CA_CERTS, value: /ca/ca.pem }
            - { name: NODE_USE_ENV_PROXY, value: "1" }
          volumeMounts:
            # Certificates alone. The key is in the state volume.
            - { name: ca, mountPath: /ca, readOnly: true }
      volumes:
        - { name: state, emptyDir: {} }
        - { name: ca, emptyDir: {} }
        - { name: wiki, secret: { secretName: wiki, optional: false } }
