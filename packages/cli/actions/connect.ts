import { EndpointFollower } from '#client/workflows/follow-endpoint'
import { describeError } from '#runtime/errors'
import { type Endpoint, formatEndpoint, isLoopback, isWildcard } from '#runtime/system/address'
import { readClientFile } from '../credentials/client-file.ts'
import { untilStopped } from '../local/foreground.ts'
import { PortForwarder } from '../local/port-forwarder.ts'
import { note } from '../terminal/output.ts'
import type { CommandContext } from './context.ts'

const LOOPBACK = '127.0.0.1'

/** Splits `TITLE[:PUBLISHED]`. A title may itself hold a colon, so the whole text is tried first. */
async function parseTarget({ master }: CommandContext, text: string): Promise<{ title: string; key?: string }> {
  const [, title, key] = /^(.+):([^:]+)$/s.exec(text) ?? []
  return !title || (await master.findService(text)) ? { title: text } : { title, key }
}

/** Changes only the host and the port, since the URL class would also respell a password or a path. */
function withAddress(url: string, { host, port }: Endpoint): string {
  const address = formatEndpoint({ host: isWildcard(host) ? LOOPBACK : host, port })
  return url.replace(/^([^/]*\/\/(?:[^/?#]*@)?)[^/?#]*/, (_authority, start) => start + address)
}

export async function connectCommand(context: CommandContext<{ listen?: Endpoint }>, target: string): Promise<void> {
  const { master, flags, clientFile, show } = context
  const { title, key: wantedKey } = await parseTarget(context, target)
  const { key, url, endpoint } = await master.endpoint(title, wantedKey)
  const { caFile } = await readClientFile(clientFile)

  let lastFailure = ''
  function onFailure(reason: string): void {
    if (reason !== lastFailure) note(reason)
    lastFailure = reason
  }
  const forwarder = new PortForwarder((error) => onFailure(`${title} cannot be reached (${describeError(error)}).`))
  const follower = new EndpointFollower(endpoint, {
    lookUp: async (signal) => (await master.endpoint(title, key, signal)).endpoint,
    tls: { ca: { file: caFile } },
    onFailure,
    onAddress(address) {
      if (forwarder.leadTo(address) && address) note(`Forwarding to ${formatEndpoint(address)}, until Ctrl-C.`)
    },
  })

  const local = await forwarder.listen(flags.listen ?? { host: LOOPBACK, port: 0 })
  if (!isLoopback(local.host) && local.host !== 'localhost')
    note(`Warning: Whoever reaches ${formatEndpoint(local)} reaches ${title}.`)
  const localUrl = withAddress(url, local)
  try {
    await untilStopped((stopping) => {
      show({ key, url: localUrl, listen: formatEndpoint(local) }, localUrl)
      return follower.follow(stopping)
    })
  } finally {
    forwarder.close()
  }
}
