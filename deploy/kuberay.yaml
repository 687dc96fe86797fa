# Needs KubeRay 1.5.1 or later, and the image of deploy/Dockerfile where the cluster can pull it.
# kubectl apply -f deploy/kuberay.yaml
# kubectl exec service/edgeflock-head-svc -- sh -c 'edgeflock run city --address "$(hostname -i):6379"'
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: edgeflock
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      object-store-memory: "268435456"
    template:
      spec:
        containers:
          - &node
            name: ray
            image: edgeflock:latest
            imagePullPolicy: IfNotPresent
            resources:
              requests: {cpu: "2", memory: 4Gi}
              limits: {cpu: "2", memory: 4Gi}
  workerGroupSpecs:
    - groupName: edge
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      labels:
        host: edge
      rayStartParams:
        object-store-memory: "268435456"
      template:
        spec:
          containers:
            - *node
