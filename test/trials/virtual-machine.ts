import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { quote } from 'shlex'
import { MachineShell } from '#test/machine-shell'
import { eventually, launch, output } from '#test/processes'
import { freePort, scratch, writeFiles } from '#test/scratch'

/** The node's folder lies on a second disk, whose file system has quotas. */
const FILES = {
  'etc/fstab': '/dev/vda / ext4 defaults 0 0\n/dev/vdb /var/lib/slapstack-node ext4 usrquota 0 0\n',
  'etc/hosts': '127.0.0.1 localhost\n',
  'etc/resolv.conf': '',
  'etc/apt/apt.conf.d/offline': 'Acquire::Retries "0";\nAPT::Get::List-Cleanup "0";\n',
  'etc/systemd/network/wired.network':
    '[Match]\nType=ether\nName=e*\n[Network]\nAddress=10.0.2.15/24\nGateway=10.0.2.2\n',
}

/** A system in QEMU, with its own kernel. It reaches no network, and the test logs in over SSH on loopback. */
export class VirtualMachine extends MachineShell {
  /** The files of each layer are laid over those of the one before. */
  static async boot(t, layers) {
    const folder = scratch(t, 'slapstack-vm-')
    const [root, key, system, data] = ['root', 'key', 'system.img', 'data.img'].map((name) => join(folder, name))
    mkdirSync(root)
    for (const layer of layers) await output('cp', ['--archive', `${layer}/.`, root])
    await output('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', key])
    writeFiles(root, { ...FILES, 'root/.ssh/authorized_keys': readFileSync(`${key}.pub`) })
    await output('systemctl', [`--root=${root}`, 'enable', 'systemd-networkd.service', 'ssh.service'])
    await output('mkfs.ext4', ['-q', '-d', root, system, '4G'])
    await output('mkfs.ext4', ['-q', '-O', 'quota', data, '1G'])

    const port = await freePort('127.0.0.1')
    const inBoot = (prefix) =>
      join(
        root,
        'boot',
        readdirSync(join(root, 'boot')).find((name) => name.startsWith(prefix)),
      )
    const qemu = launch(
      'qemu-system-x86_64',
      [
        ...[
          '-accel',
          'tcg',
          '-cpu',
          'max',
          '-smp',
          '2',
          '-m',
          '2G',
          '-display',
          'none',
          '-serial',
          `file:${join(folder, 'console.log')}`,
        ],
        ...[
          '-kernel',
          inBoot('vmlinuz'),
          '-initrd',
          inBoot('initrd'),
          '-append',
          'root=/dev/vda rw console=ttyS0 mitigations=off',
        ],
        ...[system, data].flatMap((file) => ['-drive', `file=${file},format=raw,if=virtio,cache=unsafe`]),
        ...['-nic', `user,model=virtio-net-pci,restrict=on,hostfwd=tcp:127.0.0.1:${port}-:22`],
      ],
      { stdio: ['ignore', 'inherit', 'inherit'] },
    )
    const ended = once(qemu, 'exit')
    t.teardown(() => qemu.kill('SIGKILL') && ended)
    const machine = Object.assign(new VirtualMachine(), { folder, key, port })
    await eventually(() => machine.output('systemctl is-system-running --wait || true'), 600_000)
    return machine
  }

  commandFor(script) {
    // One connection serves all commands, since a login is slow under emulation.
    const options = {
      StrictHostKeyChecking: 'no',
      UserKnownHostsFile: '/dev/null',
      LogLevel: 'error',
      ConnectTimeout: '10',
      ControlMaster: 'auto',
      ControlPath: join(this.folder, 'ssh'),
      ControlPersist: '600',
    }
    const flags = Object.entries(options).flatMap((option) => ['-o', option.join('=')])
    return [
      'ssh',
      '-F',
      'none',
      '-i',
      this.key,
      '-p',
      `${this.port}`,
      ...flags,
      'root@127.0.0.1',
      `bash -ec ${quote(script)}`,
    ]
  }
}
