# Runs each test in $tests, and notes how it went. In a guest that is booted again, it goes on with the
# test that was cut short.
touch /job/out/passed /job/out/failed
for test in $tests; do
    ! grep -qxF "$test" /job/out/passed /job/out/failed || continue
    guest --test-threads=1 --nocapture --color=never --exact "$test" && result=passed || result=failed
    # A daemon that the test has killed has left its brake on.
    rm -rf /sys/fs/bpf/aegis-guard
    echo "$test" >>/job/out/$result
    sync /job/out/$result
done
[ ! -s /job/out/failed ]
