# Read by packaging/build, which sets the variables.
name: baton
arch: ${ARCH}
version: ${VERSION}
section: admin
maintainer: The baton authors
license: Apache-2.0
description: |-
  keeps a service and its floating address on one healthy host
  baton runs beside a service on each host, agrees with the others through
  etcd, and calls shell hooks to promote, demote and fence.
# A systemd step needs polkit.
overrides:
  deb: {recommends: [polkitd]}
  rpm: {recommends: [polkit]}
umask: 0o022
contents:
  - {src: "${STAGE}/baton", dst: /usr/bin/baton, expand: true}
  - {src: "${STAGE}/baton.8.gz", dst: /usr/share/man/man8/baton.8.gz, expand: true}
  - {src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/baton, expand: true}
  - {src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/baton.fish, expand: true}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_baton, expand: true, packager: deb}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/site-functions/_baton, expand: true, packager: rpm}
  - {src: packaging/systemd/baton.service, dst: /usr/lib/systemd/system/baton.service}
  - {src: packaging/systemd/baton@.service, dst: /usr/lib/systemd/system/baton@.service}
  - {src: packaging/systemd/sysusers.conf, dst: /usr/lib/sysusers.d/baton.conf}
  - {src: "${STAGE}/manual", dst: /usr/share/doc/baton, type: tree, expand: true}
  - {src: LICENSE, dst: /usr/share/doc/baton/copyright}
  - {dst: /etc/baton, type: dir, file_info: {mode: 0o755}}
scripts:
  postinstall: packaging/scripts/postinstall
  preremove: packaging/scripts/preremove
  postremove: packaging/scripts/postremove
