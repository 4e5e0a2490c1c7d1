import { join } from 'node:path'
import { AgentClient } from '#client/agent'
import { borrow } from '#client/connection'
import { formatHost } from '#runtime/address'
import { describeError } from '#runtime/errors'
import type { RunOrder, RunResult } from '#types/profile-run'
import { runProfile } from './engine.ts'
import { listExecutables } from './executables.ts'
import { resolveLocation } from './locations.ts'
import type { InstanceLink } from './recipe.ts'
import { recipes } from './recipes/index.ts'
import { givenParameters } from './recipes/slap.ts'
import type { Options } from './values.ts'

type InstanceOrder = NonNullable<RunOrder['instance']>

function commonSections({ directory, tools }: RunOrder): [string, Options][] {
  return [
    ['buildout', { directory, 'parts-directory': join(directory, 'parts') }],
    ['slapstack', tools],
  ]
}

function instanceSections(order: InstanceOrder, { detail }: InstanceLink): [string, Options][] {
  const address = detail.address ?? ''
  const connection = {
    'computer-id': detail.computer,
    'partition-id': detail.partition,
    'software-release-url': detail.release,
    'requested-state': detail.state,
    'server-url': order.masterUrl,
    'key-file': order.keyFile,
    'cert-file': order.certFile,
    'ca-file': order.caFile,
  }
  return [
    ['slap-connection', connection],
    ['slap-instance', { guid: detail.guid, address, host: formatHost(address) }],
    ['slap-parameter', givenParameters(detail.parameters)],
  ]
}

async function run(order: RunOrder, sections: [string, Options][], link?: InstanceLink): Promise<RunResult> {
  const { directory } = order
  const given = new Map([...commonSections(order), ...sections])
  const waitingFor = await runProfile(resolveLocation(order.profile, directory), { directory, recipes, given, link })
  return {
    outcome: waitingFor.length > 0 ? 'waiting' : 'done',
    message: waitingFor.join(' '),
    executables: link ? await listExecutables(directory) : [],
    publication: link?.publication ?? {},
  }
}

function runInstance(order: RunOrder, instance: InstanceOrder): Promise<RunResult> {
  const client = new AgentClient(instance.masterUrl, { ca: { file: instance.caFile }, credential: instance })
  return borrow(client, async (master) => {
    const children = new Set<string>()
    const link: InstanceLink = {
      detail: await master.instance(instance.guid),
      publication: {},
      request(title, request) {
        children.add(title)
        return master.requestChild(instance.guid, title, request)
      },
    }
    const result = await run(order, instanceSections(instance, link), link)
    // A run that waits has not come to all its requests.
    if (result.outcome === 'done') result.publication.children = [...children]
    return result
  })
}

/** Builds a release or deploys an instance. The agent calls this in a process of its own. */
export async function carryOut(order: RunOrder): Promise<RunResult> {
  try {
    return await (order.instance ? runInstance(order, order.instance) : run(order, []))
  } catch (error) {
    return { outcome: 'failed', message: describeError(error), executables: [], publication: {} }
  }
}
