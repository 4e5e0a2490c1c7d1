import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildRelease } from '#profile/runner/build-release'
import { deployInstance } from '#profile/runner/deploy-instance'
import { scratch, writeProfiles } from './scratch.ts'

/** A part that writes its other options to shown.json. */
export const SHOW = '[buildout]\nparts = show\n[show]\nrecipe = slapstack:json-file\noutput = shown.json\n'

/** Runs instance.cfg in a folder, with the test as the agent. */
export function workbench(t, files, published = {}) {
  const directory = writeProfiles(scratch(t), files)
  const tools = { program: '/bin/slapstack', node: '/bin/node', build: '1' }
  const bench = {
    directory,
    requests: [],
    certified: 0,
    log: [],
    path: (name) => join(directory, name),
    write: (more) => writeProfiles(directory, more),
    read: (name) => readFileSync(join(directory, name), 'utf8'),
    shown: () => JSON.parse(bench.read('shown.json')),
    build: () => buildRelease({ profile: bench.path('software.cfg'), directory, tools }, hooks),
    run(parameters = {}, more = {}) {
      const detail = {
        guid: 'SOFTINST-1',
        title: 'one',
        rootTitle: 'one',
        release: 'file:///release',
        type: 'default',
        computer: 'COMP-1',
        partition: 'slappart0',
        address: '127.0.0.1',
        state: 'started',
        parameters,
        children: [],
        hosted: [],
        ...more,
      }
      const instance = { detail, masterUrl: 'https://master', keyFile: 'key', certFile: 'crt', caFile: 'ca' }
      bench.log = []
      return deployInstance({ profile: bench.path('instance.cfg'), directory, tools, instance }, instance, hooks)
    },
  }
  const hooks = {
    log: (line) => bench.log.push(line),
    certify: async () => bench.certified++,
    async request(title, request) {
      bench.requests.push({ title, ...request })
      return { title, guid: `guid of ${title}`, connection: published[title] ?? {} }
    },
  }
  return bench
}
