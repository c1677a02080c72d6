# NOT RUN AGAINST A CLUSTER. A test only loads the baton container's settings with `baton check`.
#
# Pod networks do not carry a floating address. Here only the active pod is ready, so the Service leads to it.
# Readiness lags, so for a moment the Service may lead to a pod that has been demoted: the hooks must make it refuse work.
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  selector: {app: web}
  ports: [{port: 80, targetPort: 8080}]
---
apiVersion: v1
kind: Service
metadata:
  name: web-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: web}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: web
spec:
  serviceName: web-pods
  replicas: 2
  # A standby is never ready, so neither starting nor updating may wait for that.
  podManagementPolicy: Parallel
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      terminationGracePeriodSeconds: 60 # longer than a demotion
      enableServiceLinks: false # a Service called baton would add BATON_* variables
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: web}
      containers:
        - name: app
          image: busybox:stable
          command: [sh, -c, "trap exit TERM; httpd -f -p 8080 -h /www & wait"]
          lifecycle:
            preStop:
              exec:
                command: [sleep, "15"] # both containers are stopped at once, and baton must demote first
          volumeMounts:
            - {name: www, mountPath: /www}
        - name: baton
          image: baton # built from the Dockerfile, and pushed where the cluster can pull it
          env:
            - {name: BATON_SERVICE, value: web}
            - name: BATON_NODE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: BATON_ETCD_ENDPOINTS, value: "etcd-0.etcd:2379,etcd-1.etcd:2379,etcd-2.etcd:2379"}
            - {name: BATON_RUN_DIR, value: /run/baton}
            - {name: BATON_HEALTH_ACTIVE_TCP, value: "127.0.0.1:8080"}
            - {name: BATON_HOOKS_BECOME_ACTIVE, value: 'echo "$BATON_NODE" >/www/index.html'}
            - {name: BATON_HOOKS_BECOME_STANDBY_FROM_ACTIVE, value: rm -f /www/index.html}
          # An emptyDir is writable by all, and baton refuses such a run_dir.
          command: [sh, -c, "chmod 755 /run/baton && exec baton run"]
          readinessProbe:
            exec:
              command: [baton, ping, --active]
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 1
          livenessProbe:
            exec:
              command: [baton, ping]
            initialDelaySeconds: 30
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/baton}
            - {name: www, mountPath: /www}
      volumes:
        - {name: run, emptyDir: {medium: Memory}}
        - {name: www, emptyDir: {}}
