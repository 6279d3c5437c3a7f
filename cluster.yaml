# A Ray cluster on AWS: a CPU head, and GPU workers that come and go with the work. See docs/cluster.md.
# It is untested on a cloud. Replace every CHANGE-ME, then from this folder: ray up cluster.yaml
cluster_name: primer
max_workers: 8
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2
  availability_zone: us-west-2a  # one zone: gradients cross the network at every step
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu
auth_mode: token  # `ray up` copies this machine's ~/.ray/auth_token to the nodes, and makes one if need be

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 8}
    node_config:
      <<: &machine
        # AWS's Deep Learning Base GPU AMI for Ubuntu 24.04, which brings NVIDIA's driver and Python 3.12.
        ImageId: ami-CHANGE-ME
        # Without a group of your own, Ray makes one that opens SSH to the world. Yours should admit all traffic
        # from itself, and port 22 from your address alone.
        SecurityGroupIds: [sg-CHANGE-ME]
        BlockDeviceMappings:
          - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true}}
      InstanceType: m6i.2xlarge
      # Reads and writes the study's bucket, which is the shared storage; starts and stops workers.
      IamInstanceProfile: {Name: CHANGE-ME-head}
  gpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 8, GPU: 1}
    node_config:
      <<: *machine
      InstanceType: g5.2xlarge
      InstanceMarketOptions: {MarketType: spot}  # a lost worker costs the work since the last checkpoint
      # Reads and writes the study's bucket.
      IamInstanceProfile: {Name: CHANGE-ME-worker}

file_mounts:
  ~/primer: .
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [.gitignore]

initialization_commands:
  # pysteps compiles on installation.
  - sudo apt-get -o DPkg::Lock::Timeout=300 update
  - sudo apt-get -o DPkg::Lock::Timeout=300 install --yes build-essential python3-dev python3-venv

setup_commands:
  - test -d ~/venv || python3 -m venv ~/venv
  - grep -qF venv/bin/activate ~/.bashrc || echo 'source ~/venv/bin/activate' >> ~/.bashrc
  # The constraints give a worker that starts next week the same Ray and torch as the head.
  - cd ~/primer && ~/venv/bin/pip install --constraint constraints.txt --editable '.[s3]' boto3
head_setup_commands: []
worker_setup_commands: []

# The dashboard, which runs any job that it is sent, listens on loopback: `ray dashboard cluster.yaml` tunnels to it.
# Jobs inherit the folder and the environment of `ray start`: so they find jobs/, and their config in PRIMER_CONFIG.
head_start_ray_commands:
  - ray stop
  - >-
    export PRIMER_CONFIG=s3://CHANGE-ME/study/primer.yaml;
    ulimit -n 65536; cd ~/primer && ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; cd ~/primer && ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
    --disable-usage-stats
