# The optimize step fills in the name, the entrypoint, its own image and the number of workers.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: leverwise
spec:
  # With these KubeRay ends and deletes the job, even if the step is killed outright.
  preRunningDeadlineSeconds: 900
  activeDeadlineSeconds: 3600
  deletionStrategy:
    deletionRules:
      - {policy: DeleteSelf, condition: {jobStatus: SUCCEEDED, ttlSeconds: 120}}
      - {policy: DeleteSelf, condition: {jobStatus: FAILED, ttlSeconds: 120}}
      - {policy: DeleteSelf, condition: {jobDeploymentStatus: Failed, ttlSeconds: 120}}
  submitterPodTemplate:
    metadata: &labelled
      labels: {app.kubernetes.io/part-of: leverwise-ray, sidecar.istio.io/inject: "false"}
    spec:
      restartPolicy: Never
      serviceAccountName: leverwise-service
      securityContext: &pod
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: submitter
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token} # the operator makes one for each job
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {dashboard-host: 0.0.0.0}
      template:
        metadata: *labelled
        spec:
          serviceAccountName: leverwise-service
          securityContext: *pod
          containers:
            - name: head
              envFrom:
                - configMapRef: {name: leverwise}
                - secretRef: {name: leverwise-storage, optional: true}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {cpu: "1", memory: 4Gi}
              securityContext: *container
    workerGroupSpecs:
      - groupName: cities
        replicas: 1
        minReplicas: 1
        maxReplicas: 50
        rayStartParams: {}
        template:
          metadata: *labelled
          spec:
            serviceAccountName: leverwise-service
            securityContext: *pod
            containers:
              - name: worker
                resources:
                  requests: {cpu: "2", memory: 2Gi}
                  limits: {cpu: "2", memory: 2Gi}
                securityContext: *container
