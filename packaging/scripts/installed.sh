#!/bin/sh
# Runs once a package's files are in place. Takes `install` or `upgrade`.
set -u

# Falco has to find the plugin before its config, and the config before the rules.
link_falco() {
    for file in config.d/aegis.yaml rules.d/aegis_rules.yaml; do
        name=${file#*/}
        mkdir -p "/etc/falco/${file%/*}"
        if [ -e "/etc/falco/$file" ]; then
            continue
        elif [ -e "/etc/aegis/$name.saved" ]; then
            mv "/etc/aegis/$name.saved" "/etc/falco/$file"
        else
            ln -sf "/usr/share/aegis/falco/$name" "/etc/falco/$file"
        fi
    done
}

falco_starts() {
    falco --dry-run >/dev/null 2>&1
}

# Before 0.41, a list in a drop-in takes the place of the operator's own list of plugins.
falco_is_old() {
    falco --version 2>/dev/null | grep -Eiq 'falco[ _]version[": ]+0\.([1-3]?[0-9]|40)\.'
}

say_old() {
    echo "aegis: the plugin needs Falco 0.41 or later, so it is left out; the daemon still finds Falco" >&2
}

say_reload() {
    if grep -qsx falco /proc/[0-9]*/comm; then
        echo "aegis: Falco's config is about to change, so Falco may reload, and record nothing meanwhile" >&2
    fi
}

mkdir -p /etc/aegis
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi
if [ "$1" = upgrade ]; then
    if [ -L /etc/falco/config.d/aegis.yaml ] && falco_is_old; then
        say_old
        say_reload
        /usr/lib/aegis/unlink-falco
    fi
    [ ! -d /run/systemd/system ] || systemctl try-restart aegis.service
    exit 0
fi

if command -v systemctl >/dev/null; then
    systemctl --quiet enable aegis.socket aegis.service
    if [ -d /run/systemd/system ] && ! systemctl start aegis.socket aegis.service; then
        aegis doctor >&2
    fi
fi
if falco_is_old; then
    say_old
    exit 0
fi
if falco_starts; then did_start=true; else did_start=false; fi
say_reload
link_falco
if $did_start && ! falco_starts; then
    /usr/lib/aegis/unlink-falco
    echo "aegis: this Falco does not accept the plugin, so it is left out; the daemon still finds Falco" >&2
fi
exit 0
