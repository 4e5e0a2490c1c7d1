import { quote } from 'shlex'
import { eventually } from './processes.ts'

const SOFTWARE = `[buildout]
parts = instance
[instance]
recipe = slapos.recipe.build:download
url = instance.cfg
destination = instance.cfg
`
/** The service reads each script into its own shell, so a script that begins with "exec" becomes the service. */
const INSTANCE = `[buildout]
parts = shell publish
[shell]
recipe = slapos.recipe.template
output = etc/service/shell
inline =
  #!/bin/bash
  while :; do
    if [ -e in ]; then mv in now; . ./now >out.part 2>&1; mv out.part out; fi
    sleep 0.1
  done
[parameters]
recipe = slapos.cookbook:slapconfiguration
configuration.target =
[target]
recipe = slapos.recipe.template
output = target
inline = §{parameters:configuration.target}
[publish]
=> target
recipe = slapos.cookbook:publish
url = http://§{slap-instance:host}:8080
`.replaceAll('§', '$')

/** Writes a release whose service runs the test's scripts as its tenant. Returns the release's path. */
export async function writeShellRelease(machine, folder) {
  await machine.output(`mkdir -p ${quote(folder)}; cat >${quote(`${folder}/software.cfg`)}`, SOFTWARE)
  await machine.output(`cat >${quote(`${folder}/instance.cfg`)}`, INSTANCE)
  return `${folder}/software.cfg`
}

/** An instance of that release, and the machine that runs it. */
export class ShellService {
  constructor(machine, { instances: [instance] }) {
    Object.assign(this, { machine, ...instance })
  }

  /** Starts a script, and does not wait for its end. */
  start(script) {
    return this.machine.output(
      `cd ${quote(this.directory)}; rm -f out; cat >in.part; chmod 644 in.part; mv in.part in`,
      script,
    )
  }

  async output(script) {
    await this.start(script)
    const read = `cd ${quote(this.directory)}; for try in $(seq 100); do [ -e out ] || sleep 0.1; done; cat out`
    return (await eventually(async () => [await this.machine.output(read)], 120_000))[0].trim()
  }

  /** Returns the status with which a URL answers the service, or 0 if it cannot connect. */
  async statusOf(url) {
    return Number(await this.output(`curl -sg --max-time 3 -o /dev/null -w '%{http_code}' ${quote(url)}`))
  }
}
