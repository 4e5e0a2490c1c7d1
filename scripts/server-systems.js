// Makes the systems that "npm run test:servers" boots. Each is a rented server as it is delivered, with Node.js added.
// The packages that slapstack installs by itself are only downloaded, since those machines reach no mirror.
import { join, resolve } from 'node:path'
import { makeSystem, runInside } from './debootstrap.js'
import { digestOf, log, unlessCurrent } from './steps.js'
import {
  COMPILERS,
  installPackages,
  missingPackages,
  OPTIONAL_PROGRAMS,
  PRIVATE_NETWORK_PROGRAMS,
  QUOTA_PROGRAMS,
  RUNTIME_PROGRAMS,
} from './system-packages.js'

const FOLDER = resolve('.cache', 'systems')
/** Node.js 26 needs libatomic1. */
const DELIVERED = [
  'ca-certificates',
  'curl',
  'dbus',
  'iproute2',
  'libatomic1',
  'openssh-server',
  'procps',
  'systemd',
  'systemd-sysv',
]
const DOWNLOADED = [
  ...[RUNTIME_PROGRAMS, PRIVATE_NETWORK_PROGRAMS, OPTIONAL_PROGRAMS].flatMap(Object.values),
  'docker.io',
  'ufw',
]

/** A virtual machine needs a kernel. */
const OF_VIRTUAL_MACHINE = ['linux-image-cloud-amd64', 'kmod', 'udev', 'e2fsprogs']

/** @param {string} name A name that ends in "-vm" stands for a system that QEMU can boot. */
function make(name) {
  const root = join(FOLDER, name)
  makeSystem(name.replace(/-vm$/, ''), root, [...DELIVERED, ...(name.endsWith('-vm') ? OF_VIRTUAL_MACHINE : [])])
  const wanted = [...DOWNLOADED, ...(name.endsWith('-vm') ? Object.values(QUOTA_PROGRAMS) : [])]
  // Not every system offers every package.
  const download = 'for name; do apt-get -q install --yes --no-install-recommends --download-only "$name" || true; done'
  runInside(root, 'sh', '-c', download, 'sh', ...wanted)
}

log.preferredPath = join(FOLDER, 'setup.log')
installPackages(
  missingPackages({ ...COMPILERS, debootstrap: 'debootstrap', nft: 'nftables', 'systemd-nspawn': 'systemd-container' }),
)
const inputs = [digestOf(['scripts/debootstrap.js']), process.version, ...DELIVERED, ...DOWNLOADED].join(' ')
for (const name of (process.argv[2] ?? process.env.SYSTEMS ?? 'debian-12').split(',')) {
  if (name.endsWith('-vm'))
    installPackages(missingPackages({ 'qemu-system-x86_64': 'qemu-system-x86', ssh: 'openssh-client' }))
  await unlessCurrent(join(FOLDER, `${name}.stamp`), inputs, () => make(name))
}
