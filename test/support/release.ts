import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { ApiCaller } from './api-caller.ts'
import { eventually } from './processes.ts'
import { writeProfiles } from './scratch.ts'

const COPY_INSTANCE_CFG = `[buildout]
parts = instance §{:more}
more =
[instance]
recipe = slapos.recipe.build:download
url = instance.cfg
destination = instance.cfg
`

/** Returns a profile part that writes a shell script. */
export function script(name, path, body) {
  const lines = body.split('\n').map((line) => `  ${line}`)
  return `[buildout]\nparts += ${name}\n[${name}]\nrecipe = slapos.recipe.template\noutput = ${path}\ninline =\n  #!/bin/sh\n${lines.join('\n')}\n`
}

/** Drives a local cluster through its REST API, which is quicker than a command for each step. */
export class ClusterApi extends ApiCaller {
  constructor(t, cluster) {
    const { masterUrl, caFile, certFile, keyFile } = cluster.facts
    super({ url: masterUrl, caFile, actors: [] }, { cert: readFileSync(certFile), key: readFileSync(keyFile) })
    this.cluster = cluster
    t.teardown(() => this.pool.destroy())
  }

  /** Supplies a release with this instance.cfg on COMP-1, and returns its URL. */
  async release(name, profile, software = '') {
    const files = { 'software.cfg': COPY_INSTANCE_CFG + software, 'instance.cfg': profile }
    const release = pathToFileURL(join(writeProfiles(join(this.cluster.home, name), files), 'software.cfg')).href
    await this.post('computers/COMP-1/releases', { release })
    return release
  }

  /** Waits until the root has this status, with a message that matches. Returns the root. */
  async reaches(title, status, message = /^/) {
    let root: unknown
    await eventually(async () => {
      root = await this.root(title)
      if (root.status === status && message.test(root.message)) return true
      throw new Error(`${title} is ${root.status}: ${root.message}`)
    })
    return root
  }

  async deploy(title, release, fields) {
    await this.request(title, release, fields)
    return this.reaches(title, 'ok')
  }
}
