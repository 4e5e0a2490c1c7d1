import type { LookupAddress } from 'node:dns'
import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { connect, isIP, type LookupFunction, type Socket } from 'node:net'
import { checkServerIdentity, connect as connectTls } from 'node:tls'
import { addressMatcher, isLocalHost, isOwnPort, isPrivateAddress } from '../local-addresses.ts'
import type { BackendServer } from './backend-servers.ts'

/** Opens connections to backends, and refuses the addresses that no site may reach. */
export class Dialler {
  private readonly isOwnAddress: (address: string) => boolean
  /** Look-ups take a thread each, so one slow name must not get more than one. */
  private readonly lookups = new Map<string, Promise<LookupAddress[]>>()

  constructor(
    address: string,
    private readonly allowsLocal: () => boolean,
    /** No name may lead into this subnet, since the root has checked only the addresses that sites spell out. */
    private readonly privateSubnet?: string,
  ) {
    this.isOwnAddress = addressMatcher(address)
  }

  /** Caddy cannot check where a name leads, nor take a CA or a TLS name per request, so such servers need a tunnel. */
  canCaddyDial({ host, port, isHostName: isNamed, tls }: BackendServer): boolean {
    if (tls && (tls.verify || (tls.name !== host && !isIP(tls.name)))) return false
    if (isOwnPort(port)) return !isNamed && this.isAllowed(host, port)
    return !isNamed || (this.allowsLocal() && !this.privateSubnet)
  }

  async connect(server: BackendServer, signal: AbortSignal): Promise<Socket> {
    const { host, port, isHostName: isNamed, tls } = server
    if (!isNamed && !this.isAllowed(host, port)) throw new Error(`${server.dial} belongs to the frontend's machine`)
    const options = { host, port, noDelay: true, autoSelectFamily: true, lookup: this.lookupFor(server) }
    const socket = tls
      ? connectTls({
          ...options,
          servername: isIP(tls.name) ? undefined : tls.name,
          ALPNProtocols: server.http2 ? ['h2'] : undefined,
          rejectUnauthorized: tls.verify,
          ca: tls.ca,
          // As in SlapOS, if the site names its own CA, any certificate of that CA is accepted, whatever its name.
          checkServerIdentity: (_host, certificate) =>
            tls.ca ? undefined : checkServerIdentity(tls.name, certificate),
        })
      : connect(options)
    try {
      await once(socket, tls ? 'secureConnect' : 'connect', { signal })
      return socket
    } catch (error) {
      socket.destroy()
      throw signal.aborted ? new Error('it did not answer in time') : error
    }
  }

  isAllowed(address: string, port: number): boolean {
    return !(isOwnPort(port) && this.isOwnAddress(address)) && (this.allowsLocal() || !isLocalHost(address))
  }

  private resolve(name: string): Promise<LookupAddress[]> {
    const running = this.lookups.get(name) ?? lookup(name, { all: true }).finally(() => this.lookups.delete(name))
    this.lookups.set(name, running)
    return running
  }

  private lookupFor({ port, dial }: BackendServer): LookupFunction {
    return (name, _options, done) => {
      this.resolve(name).then(
        (found) => {
          const allowed = found.filter(
            ({ address }) => this.isAllowed(address, port) && !isPrivateAddress(address, this.privateSubnet),
          )
          done(allowed.length > 0 ? null : new Error(`${dial} belongs to the frontend's machine`), allowed)
        },
        (error) => done(error, []),
      )
    }
  }
}
