# Three sites. Build deploy/Dockerfile as `edgeflock`, put your origin below, and then:
#
#   edgeflock keys init operator && mkdir identities
#   for n in 0 1 2; do
#       edgeflock keys site edgeflock-$n --operator operator -o identities/edgeflock-$n.site
#   done
#   kubectl create secret generic edgeflock-identities --from-file identities
#   kubectl apply -f deploy/site/kubernetes.yaml
#
# Every pod can read every site's identity. Running sites take up a changed secret by themselves.
apiVersion: v1
kind: ConfigMap
metadata:
  name: edgeflock
data:
  site.toml: |
    identity = "/var/lib/edgeflock/identity.site"
    state = "/var/lib/edgeflock/state"
    listen = "0.0.0.0:8080"
    peer_listen = "0.0.0.0:7443"
    metrics_listen = "0.0.0.0:9100"
    peers = ["edgeflock-peers:7443"]
    public = true
    tls = false
    capacity = "8GiB"

    [[origins]]
    urls = ["http://origin.example:8000"]
---
apiVersion: v1
kind: Service
metadata:
  name: edgeflock-peers
spec:
  clusterIP: None
  # A site asks its peers for purges before it is ready.
  publishNotReadyAddresses: true
  selector: { app: edgeflock }
  ports:
    - { name: peers, port: 7443 }
---
apiVersion: v1
kind: Service
metadata:
  name: edgeflock
spec:
  selector: { app: edgeflock }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: edgeflock
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: edgeflock }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: edgeflock
spec:
  serviceName: edgeflock-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: edgeflock }
  template:
    metadata:
      labels: { app: edgeflock }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: site
          image: edgeflock
          imagePullPolicy: IfNotPresent
          command:
            - sh
            - -ec
            - |
              ln -sf "/run/identities/$POD.site" /var/lib/edgeflock/identity.site
              exec edgeflock site /etc/edgeflock/site.toml
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: NUMBA_CACHE_DIR, value: /var/lib/edgeflock/kernels }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: peers, containerPort: 7443 }
            - { name: metrics, containerPort: 9100 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          lifecycle:
            # The service needs a moment to stop sending requests here.
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
          volumeMounts:
            - { name: state, mountPath: /var/lib/edgeflock }
            - { name: settings, mountPath: /etc/edgeflock }
            - { name: identities, mountPath: /run/identities }
      volumes:
        - name: settings
          configMap: { name: edgeflock }
        - name: identities
          secret: { secretName: edgeflock-identities, defaultMode: 0440 }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # The capacity, as much again for downloads under way, and the logs.
          requests: { storage: 20Gi }
