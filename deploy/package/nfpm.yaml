# deploy/build-release runs nfpm on this, in a folder where it has put the sources.
name: keyak-tunnel
arch: ${ARCH}
version: ${VERSION}
version_schema: none
release: "1"
section: net
priority: optional
maintainer: ${MAINTAINER}
homepage: https://github.com/keyaknet/keyaknet
license: MIT AND Apache-2.0 AND BSD-3-Clause AND ISC AND MPL-2.0
description: |-
  forward ports through a secure channel
  keyak-tunnel forwards TCP and UDP ports and Unix sockets through one encrypted
  link, as ssh -L, -R, -D and -W do, with a key or a certificate at each end.
  Its cipher, Keyak, is no standard, and its protocol has had no audit.

contents:
  - {src: keyak-tunnel, dst: /usr/bin/keyak-tunnel, file_info: {mode: 0755}}
  - {src: keyak-tunnel-*.service, dst: /usr/lib/systemd/system/}
  - {src: sysusers, dst: /usr/lib/sysusers.d/keyak-tunnel.conf}
  - {src: modules-load, dst: /usr/lib/modules-load.d/keyak-tunnel.conf}
  - {src: man/*, dst: /usr/share/man/man1/}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/keyak-tunnel}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/keyak-tunnel.fish}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_keyak-tunnel, packager: deb}
  - {src: completion.zsh, dst: /usr/share/zsh/site-functions/_keyak-tunnel, packager: rpm}

  # The package owns no file in /etc, so no upgrade or removal can touch one, or ask about it.
  - {dst: /etc/keyak-tunnel, type: dir}
  - {dst: /usr/share/keyak-tunnel, type: dir}
  - {src: examples/*, dst: /usr/share/keyak-tunnel/}

  - {dst: /usr/share/doc/keyak-tunnel, type: dir}
  - {src: docs/*, dst: /usr/share/doc/keyak-tunnel/}
  - {src: copyright, dst: /usr/share/doc/keyak-tunnel/copyright}
  - {src: LICENSES.txt, dst: /usr/share/doc/keyak-tunnel/LICENSES.txt}
  - {src: changelog.gz, dst: /usr/share/doc/keyak-tunnel/changelog.Debian.gz, packager: deb}
  - {src: lintian-overrides, dst: /usr/share/lintian/overrides/keyak-tunnel, packager: deb}

scripts:
  postinstall: postinstall
  preremove: preremove
  postremove: postremove

# The scripts and the units' reload need a shell, which Debian always has.
overrides:
  rpm:
    depends: [/bin/sh]

deb:
  compression: xz
rpm:
  buildhost: reproducible
  compression: xz
