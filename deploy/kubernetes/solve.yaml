# A batch solve on a cluster that lasts as long as it does. The model goes to the claim ssqp-results.
# Needs KubeRay 1.6, the ConfigMap ssqp-jobs and the Secrets ssqp-ray and ssqp-env. See docs/operations.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ssqp-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: ssqp-solve
spec:
  entrypoint: ssqp solve /jobs/solve.toml --output /results/model.json
  backoffLimit: 1
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token, secretName: ssqp-ray}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          securityContext: &non-root {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
          containers:
            - name: head
              image: &image ssqp-stream:local
              envFrom: &secrets [{secretRef: {name: ssqp-env}}]
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {memory: 4Gi}
              readinessProbe: &node-ready
                httpGet: {path: /api/healthz, port: 52365}
                periodSeconds: 5
                timeoutSeconds: 5
              livenessProbe: &node-alive
                <<: *node-ready
                failureThreshold: 60
              volumeMounts:
                - {name: jobs, mountPath: /jobs, readOnly: true}
                - {name: results, mountPath: /results}
          volumes:
            - {name: jobs, configMap: {name: ssqp-jobs}}
            - {name: results, persistentVolumeClaim: {claimName: ssqp-results}}
    workerGroupSpecs:
      # Eight workers of 2 GiB of rows each, two to a pod, with room for two more from a lost pod.
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {num-cpus: "2"}
        template:
          spec:
            securityContext: *non-root
            containers:
              - name: worker
                image: *image
                envFrom: *secrets
                resources:
                  requests: {cpu: "2", memory: 12Gi, ephemeral-storage: 50Gi}
                  limits: {memory: 12Gi}
                readinessProbe: *node-ready
                livenessProbe: *node-alive
                volumeMounts: [{name: spill, mountPath: /spill}]
            volumes: [{name: spill, emptyDir: {}}]
