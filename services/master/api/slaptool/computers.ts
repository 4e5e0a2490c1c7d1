import * as Type from 'typebox'
import { dictionary } from '#runtime/formats/python'
import type { Server } from '#runtime/http/server'
import { Title } from '#types/common'
import { instanceFor } from '../../access/lookup.ts'
import { ensureComputer } from '../../computers/edits.ts'
import { declarePartitions } from '../../computers/partitions.ts'
import { revokeComputerCertificate } from '../../credentials/credentials.ts'
import { forbidden } from '../../errors.ts'
import { bangComputer } from '../../instances/bangs.ts'
import type { Snapshot } from '../../store/change.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { admins, operators, peopleAndComputers, reporters } from '../roles.ts'
import { acceptUsage, ownComputer, visibleComputer } from '../stock/computers.ts'
import { stockInstanceOf } from '../stock/instances.ts'
import { computerNews } from '../stock/news.ts'
import { computer, computerPartition, newsDictionary, wholeComputer } from './documents.ts'
import { sendMarshalled } from './fields.ts'
import { readFormat } from './format.ts'
import type { SlapObject } from './marshal.ts'

const Named = Type.Object({ computer_id: Type.String() })

/** An instance sees its own partition, and nothing else. */
async function computerAsSeen(snapshot: Snapshot, id: string): Promise<[SlapObject, number]> {
  const { db, caller } = snapshot
  if (caller.role !== 'instance') return wholeComputer(snapshot, (await ownComputer(snapshot, id)).id)
  const instance = await instanceFor(snapshot, 'read', caller.id)
  if (instance.computer !== id || !instance.partition) throw forbidden(`${caller.id} runs on another computer.`)
  return [
    computer(id, [computerPartition(id, instance.partition, await stockInstanceOf(db, instance))]),
    instance.revision,
  ]
}

export function addSlapToolComputerRoutes(app: Server, { store, dispatch, issuer }: ApiContext): void {
  for (const route of ['/getFullComputerInformation', '/getComputerInformation']) {
    app.get(route, { config: reporters, schema: { querystring: Named } }, async ({ caller, query }, reply) => {
      const document = await dispatch.fetchAsStock(caller, (snapshot) => computerAsSeen(snapshot, query.computer_id))
      return sendMarshalled(reply, document)
    })
  }

  app.get(
    '/getComputerStatus',
    { config: peopleAndComputers, schema: { querystring: Named } },
    async ({ caller, query }, reply) => {
      const found = await store.read(caller, (snapshot) => visibleComputer(snapshot, query.computer_id))
      return sendMarshalled(reply, newsDictionary(computerNews(found, store.clock())))
    },
  )

  app.post(
    '/loadComputerConfigurationFromXML',
    { config: operators, bodyLimit: BODY_LIMITS.large, schema: { body: Type.Object({ xml: Type.String() }) } },
    async ({ caller, body }) => {
      const { computer: id, partitions } = readFormat(body.xml)
      await store.write(caller, (change) => declarePartitions(change, id, partitions))
      await dispatch.noteStockCall(caller)
      return 'done'
    },
  )

  app.post('/computerBang', { config: operators, schema: { body: Named } }, ({ caller, body }) =>
    store.write(caller, (change) => bangComputer(change, body.computer_id)),
  )

  app.post(
    '/useComputer',
    {
      config: operators,
      bodyLimit: BODY_LIMITS.large,
      schema: { body: Type.Object({ ...Named.properties, use_string: Type.String() }) },
    },
    async ({ caller, body }) => {
      await store.read(caller, (snapshot) => acceptUsage(snapshot, body.computer_id, body.use_string))
      return 'OK'
    },
  )

  app.post(
    '/requestComputer',
    { config: admins, schema: { body: Type.Object({ computer_title: Title }) } },
    async ({ caller, body }, reply) =>
      sendMarshalled(
        reply,
        computer(await store.write(caller, (change) => ensureComputer(change, body.computer_title))),
      ),
  )

  app.post('/generateComputerCertificate', { config: admins, schema: { body: Named } }, async (request, reply) =>
    sendMarshalled(reply, dictionary({ ...(await issuer.computerKeyPair(request.caller, request.body.computer_id)) })),
  )

  app.post('/revokeComputerCertificate', { config: admins, schema: { body: Named } }, ({ caller, body }) =>
    store.write(caller, (change) => revokeComputerCertificate(change, body.computer_id)),
  )
}
