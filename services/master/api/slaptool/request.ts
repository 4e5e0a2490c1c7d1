import * as Type from 'typebox'
import { UserError } from '#runtime/errors'
import { compileValidator } from '#runtime/formats/schema'
import type { Server } from '#runtime/http/server'
import { Title } from '#types/common'
import { InstanceRequest } from '#types/service'
import { instanceIn } from '../../access/lookup.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { everyCaller } from '../roles.ts'
import { sendStockError } from '../stock/replies.ts'
import { requestAsStock } from '../stock/requests.ts'
import { textMapOf } from '../stock/text-maps.ts'
import { softwareInstance } from './documents.ts'
import { formValue, marshalled, marshalledMap, sendMarshalled } from './fields.ts'

const optional = Type.Optional(Type.String())
const RequestForm = Type.Object({
  software_release: Type.String(),
  software_type: optional,
  partition_reference: Title,
  partition_parameter_xml: optional,
  filter_xml: optional,
  state: optional,
  shared_xml: optional,
  computer_id: optional,
  computer_partition_id: optional,
})

const checkedRequest = compileValidator(InstanceRequest)

function requestIn(form: Type.Static<typeof RequestForm>): InstanceRequest {
  const request = {
    release: form.software_release,
    type: formValue(form.software_type) ?? 'default',
    shared: Boolean(marshalled(form.shared_xml)),
    state: marshalled(form.state) || 'started',
  }
  return {
    ...checkedRequest(request, 'The request'),
    parameters: textMapOf(marshalledMap(form.partition_parameter_xml), 'The parameters'),
    sla: textMapOf(marshalledMap(form.filter_xml), 'The SLA', ''),
  }
}

export function addRequestRoute(app: Server, { store }: ApiContext): void {
  const options = { config: everyCaller, bodyLimit: BODY_LIMITS.large, schema: { body: RequestForm } }
  app.post('/requestComputerPartition', options, async ({ caller, body }, reply) => {
    const wanted = requestIn(body)
    const computer = formValue(body.computer_id)
    const partition = formValue(body.computer_partition_id)
    const answer = await store.write(caller, async (change) => {
      const named = computer !== undefined || partition !== undefined
      const parent = named
        ? await instanceIn(change, 'request children for', computer ?? '', partition ?? '')
        : undefined
      return requestAsStock(change, body.partition_reference, wanted, parent)
    })
    if ('instance' in answer) return sendMarshalled(reply, softwareInstance(answer))
    // To a SlapOS client, 408 means that the request is recorded and has no partition to show.
    sendStockError(reply, new UserError({ code: 'NOT_READY', status: 408, message: answer.notReady }))
    return reply
  })
}
