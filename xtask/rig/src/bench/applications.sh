#!/bin/sh
# The benchmark's applications, in the current folder. For each, `serve_NAME` makes what it needs,
# and stays if it is a server. `run_NAME` is what is timed: one run, or so many requests.
set -eu

serve_find() {
    for folder in $(seq 20); do
        mkdir -p "tree/$folder"
        (cd "tree/$folder" && touch $(seq 30))
    done
}

# Each opens a pipe of its own, which shows that it has started, and then waits to open `gate`.
# -size makes it look at every file, and matches none.
run_find() {
    rm -f gate started.*
    mkfifo gate $(seq -f started.%g 288)
    hash find
    pids=
    set -- started.*
    while [ $# -gt 0 ]; do
        for started in "$1" "$2" "$3" "$4"; do
            find tree -size +1M -fprint "$started" -fprint gate &
            pids="$pids $!"
        done
        : <"$1" <"$2" <"$3" <"$4"
        shift 4
    done
    echo 'is at the gate'
    for pid in $pids; do wait "$pid"; done
}

serve_nginx() {
    head -c 612 /dev/zero >page
    cat >nginx.conf <<END
daemon off;
worker_processes auto;
pid nginx.pid;
events {}
http {
    access_log /dev/null;
    client_body_temp_path .;
    fastcgi_temp_path .;
    proxy_temp_path .;
    scgi_temp_path .;
    uwsgi_temp_path .;
    server { listen 127.0.0.1:8080 reuseport; root .; }
}
END
    nginx -p "$PWD" -c nginx.conf -e stderr &
    await curl -fs 127.0.0.1:8080/page
}

run_nginx() {
    wrk --threads 4 --connections 100 --duration 3s --timeout 60s http://127.0.0.1:8080/page
}

serve_redis() {
    redis-server --bind 127.0.0.1 --save '' &
    await redis-cli ping
}

run_redis() {
    redis-benchmark -q -c 50 -n 5000 -t set,get
}

run_postmark() {
    printf 'set number 500\nset transactions 5000\nrun\nquit\n' | postmark
}

run_compile() {
    make -Bs -j8 VPATH=/usr/share/doc/zlib1g-dev/examples \
        enough.o example.o fitblk.o gun.o gzappend.o gzjoin.o gznorm.o zpipe.o
}

serve_django() {
    django-admin startproject app .
    gunicorn --bind 127.0.0.1:8000 --timeout 0 app.wsgi &
    await curl -fs 127.0.0.1:8000/admin/login/
}

run_django() {
    wrk --threads 1 --connections 1 --duration 3s --timeout 60s http://127.0.0.1:8000/admin/login/
}

run_seven_zip() {
    rm -f archive.7z
    7z a -bd -mmt4 -m0=lzma2:c=512k archive.7z /usr/lib/x86_64-linux-gnu/libc.so.6
}

run_openssl() {
    seq 4 | xargs -P4 -I% openssl kdf -keylen 32 -kdfopt digest:SHA256 -kdfopt iter:100000 \
        -kdfopt pass:% -kdfopt salt:% PBKDF2
}

# Until the server that has just been started answers this command.
await() {
    until "$@" >/dev/null 2>&1; do
        kill -0 $!
        sleep 0.2
    done
}

case $1 in
serve_*)
    if command -v "$1" >/dev/null; then "$1"; fi
    echo 'is prepared'
    wait
    ;;
*) "$1" ;;
esac
