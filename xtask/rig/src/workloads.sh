#!/bin/sh
# Runs one of the simulator's workloads, in the current folder, as the user in $RECORDED. Only what `recorded` runs is recorded.
set -eu

is_warm() {
    echo 'is warm'
    sleep 1
}

recorded() {
    setpriv --reuid="$RECORDED" --regid="$RECORDED" --clear-groups "$@"
}

# The first run fills the cache.
twice() {
    recorded "$@"
    is_warm
    recorded "$@"
}

# Once a server answers, asks it sixty times.
serve() {
    until "$@" >/dev/null 2>&1; do sleep 0.5; done
    is_warm
    for _ in $(seq 60); do "$@" >/dev/null; done
}

case $1 in
django)
    django-admin startproject app .
    recorded gunicorn --bind 127.0.0.1:8000 --timeout 0 app.wsgi &
    serve curl -fs 127.0.0.1:8000/admin/login/
    ;;
http-server)
    head -c 20000 /dev/zero >page
    recorded python3 -m http.server --bind 127.0.0.1 8001 &
    serve curl -fs 127.0.0.1:8001/page
    ;;
compile)
    twice make -Bs VPATH=/usr/share/doc/zlib1g-dev/examples fitblk.o zpipe.o gznorm.o
    ;;
archive)
    twice sh -c 'tar -cf - /usr/include/linux/[a-k]* | gzip | wc -c'
    ;;
checksum)
    twice sh -c "$2"
    ;;
find)
    twice find /usr/include /usr/share/doc -size +1M
    ;;
postmark)
    printf 'set number 500\nset transactions 5000\nrun\nquit\n' >commands
    twice postmark commands
    ;;
esac
