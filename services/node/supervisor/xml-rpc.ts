import { once } from 'node:events'
import { type IncomingMessage, request } from 'node:http'
import { text } from 'node:stream/consumers'
import { escapeXml, parseXml, type XmlElement } from '#runtime/formats/xml'
import { SECOND } from '#runtime/time'

function child(element: XmlElement | undefined, name: string): XmlElement | undefined {
  return element?.children.find((candidate) => candidate.name === name)
}

function decode(value: XmlElement | undefined): unknown {
  const [typed] = value?.children ?? []
  switch (typed?.name) {
    case 'array':
      return child(typed, 'data')?.children.map(decode)
    case 'struct':
      return Object.fromEntries(typed.children.map((m) => [child(m, 'name')?.text, decode(child(m, 'value'))]))
    case 'int':
    case 'boolean':
      return Number(typed.text)
    default:
      return (typed ?? value)?.text
  }
}

function encode(value: string | boolean): string {
  const typed =
    typeof value === 'string' ? `<string>${escapeXml(value)}</string>` : `<boolean>${Number(value)}</boolean>`
  return `<param><value>${typed}</value></param>`
}

/** Calls a method of supervisord over its Unix socket. Only the types that supervisord uses are implemented. */
export async function callXmlRpc(socketPath: string, method: string, values: (string | boolean)[]): Promise<unknown> {
  const body = `<methodCall><methodName>${method}</methodName><params>${values.map(encode).join('')}</params></methodCall>`
  const call = request({
    socketPath,
    method: 'POST',
    path: '/RPC2',
    agent: false,
    signal: AbortSignal.timeout(30 * SECOND),
  })
  const [response] = (await once(call.end(body), 'response')) as [IncomingMessage]
  const reply = parseXml(await text(response))
  const fault = decode(child(child(reply, 'fault'), 'value')) as { faultString: string } | undefined
  if (fault) throw new Error(`supervisord refused ${method}: ${fault.faultString}`)
  return decode(child(child(child(reply, 'params'), 'param'), 'value'))
}
