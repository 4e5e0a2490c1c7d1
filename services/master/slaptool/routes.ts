import formBody from '@fastify/formbody'
import * as Type from 'typebox'
import { UserError } from '#runtime/errors'
import { checked } from '#runtime/schema'
import type { Server } from '#runtime/server'
import { type TextMap, Title } from '#types/common'
import { InstanceRequest } from '#types/service'
import { people } from '../access.ts'
import type { Core } from '../core/core.ts'
import { requestService } from '../core/requests.ts'
import { softwareInstance } from './documents.ts'
import { marshal, unmarshal } from './marshal.ts'
import { pythonText } from './python.ts'

const RequestForm = Type.Object({
  software_release: Type.String(),
  software_type: Type.Optional(Type.String()),
  partition_reference: Title,
  partition_parameter_xml: Type.Optional(Type.String()),
  filter_xml: Type.Optional(Type.String()),
  state: Type.Optional(Type.String()),
  shared_xml: Type.Optional(Type.String()),
})

function textMap(xml: string | undefined): TextMap {
  const value = xml ? unmarshal(xml) : null
  if (value === null) return {}
  if (!(value instanceof Map)) throw new UserError({ code: 'BAD_XML', message: 'A <dictionary> was expected.' })
  return Object.fromEntries([...value].map(([key, item]) => [pythonText(key), pythonText(item)]))
}

function requestIn(form: Type.Static<typeof RequestForm>): InstanceRequest {
  const request = {
    release: form.software_release,
    type: form.software_type || 'default',
    shared: Boolean(form.shared_xml && unmarshal(form.shared_xml)),
    state: (form.state && unmarshal(form.state)) || 'started',
    parameters: textMap(form.partition_parameter_xml),
    sla: textMap(form.filter_xml),
  }
  return checked(InstanceRequest, request, 'The request')
}

export async function addSlapToolRoutes(app: Server, { store }: Core): Promise<void> {
  await app.register(formBody)

  app.post('/requestComputerPartition', { config: people, schema: { body: RequestForm } }, async (request, reply) => {
    const { caller, body } = request
    const wanted = requestIn(body)
    const answer = await store.write(async (change) => {
      const instance = await requestService(change, caller, body.partition_reference, wanted)
      if (!instance || instance.state === 'destroyed') return 'It is destroyed.'
      return instance.computer ? softwareInstance(change.db, instance) : instance.message
    })
    // To a SlapOS client, 408 means that the request is recorded and has no partition to show.
    if (typeof answer === 'string') return reply.status(408).send(answer)
    return reply.type('text/xml; charset=utf-8').send(marshal(answer))
  })
}
