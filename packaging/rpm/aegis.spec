Name: aegis-sched
Version: @VERSION@
Release: 1
Summary: Keeps security collectors from dropping events
License: Apache-2.0 OR MIT
%global __os_install_post %{nil}
%global _build_id_links none

%description
Aegis slows a flood of system calls to the pace of Falco, sysdig, auditd or
another collector, and reports whether the collector's log is whole.

%install
cp -a "%{staged}/usr" "%{buildroot}"
mv "%{buildroot}/usr/share/zsh/vendor-completions" "%{buildroot}/usr/share/zsh/site-functions"

%post
if [ "$1" -gt 1 ]; then set -- upgrade; else set -- install; fi
@installed@

%preun
[ "$1" -eq 0 ] || exit 0
@removing@

%postun
[ "$1" -eq 0 ] || exit 0
@removed@

%files
/usr/bin/*
/usr/lib/aegis
/usr/lib/systemd/system/*
/usr/share/aegis
/usr/share/bash-completion/completions/*
/usr/share/falco/plugins/*
/usr/share/fish/vendor_completions.d/*
/usr/share/sysdig/plugins/*
/usr/share/zsh/site-functions/*
%doc /usr/share/doc/aegis-sched
%doc /usr/share/man/man1/*
