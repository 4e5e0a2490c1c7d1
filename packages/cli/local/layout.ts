import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { takeProcessLock } from '#runtime/storage/process-lock'
import { StateFile } from '#runtime/storage/state-file'
import { type Endpoint, formatEndpoint, httpsUrl } from '#runtime/system/address'
import { portInUse, probePort } from '#runtime/system/ports'

export interface ShapeOptions {
  subnet?: string
  nodes?: number
  partitions?: number
}

type Stored = Required<ShapeOptions>

const DEFAULTS: Stored = { subnet: '127.77.0.0/16', nodes: 3, partitions: 10 }

function fileIn(directory: string): StateFile<Stored> {
  return new StateFile(join(directory, 'local.json'), 1)
}

/** Returns what unlocks it. */
export function lockCluster(directory: string): () => void {
  return takeProcessLock(join(directory, 'up.lock'), 'This cluster')
}

function refused(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_OPTION', message, remedy })
}

function numberOf(subnet: string): number {
  const [, number] = /^127\.(0|[1-9]\d{0,2})\.0\.0\/16$/.exec(subnet) ?? []
  if (number && Number(number) <= 255) return Number(number)
  throw refused(`The subnet ${JSON.stringify(subnet)} is not 127.N.0.0/16.`, 'Give one such as 127.42.0.0/16.')
}

/** A cluster keeps its addresses, which stand in published URLs, and does not shrink, which would strand data. */
function refuseReshaping(directory: string, stored: Stored, wanted: Stored): void {
  const remedy = 'Leave the option out, or start another cluster with --dir.'
  if (wanted.subnet !== stored.subnet)
    throw refused(`The cluster in ${directory} uses the subnet ${stored.subnet}.`, remedy)
  for (const count of ['nodes', 'partitions'] as const) {
    if (wanted[count] < stored[count]) {
      throw refused(`The cluster in ${directory} has --${count} ${stored[count]}, and cannot shrink.`, remedy)
    }
  }
}

/** The computers, addresses and folders of a local cluster. */
export class Shape {
  readonly ca: Endpoint
  readonly master: Endpoint
  readonly console: Endpoint
  /** The N of 127.N.0.0/16. */
  readonly number: number

  private constructor(
    readonly directory: string,
    private readonly stored: Stored,
  ) {
    this.number = numberOf(stored.subnet)
    this.ca = { host: `127.${this.number}.0.1`, port: 8890 }
    this.master = { host: `127.${this.number}.0.2`, port: 5443 }
    this.console = { ...this.master, port: 5080 }
  }

  static usual(directory: string): Shape {
    return new Shape(directory, DEFAULTS)
  }

  /** Undefined if the folder holds no local cluster. */
  static async stored(directory: string): Promise<Shape | undefined> {
    const stored = await fileIn(directory).read()
    return stored && new Shape(directory, stored)
  }

  /** An option that is left out keeps its value from the last start. */
  static async settle(directory: string, options: ShapeOptions): Promise<Shape> {
    const file = fileIn(directory)
    const stored = await file.read()
    const { subnet, nodes, partitions } = { ...DEFAULTS, ...stored, ...options }
    const shape = new Shape(directory, { subnet, nodes, partitions })
    if (stored) refuseReshaping(directory, stored, shape.stored)
    await shape.requireFreePorts({ isNew: !stored })
    await file.write(shape.stored)
    return shape
  }

  /** Those of the control plane. */
  get ports(): Endpoint[] {
    return [this.master, this.console, this.ca, { ...this.ca, port: this.ca.port + 1 }]
  }

  get caUrl(): string {
    return `http://${formatEndpoint(this.ca)}`
  }

  get masterUrl(): string {
    return httpsUrl(this.master)
  }

  get computers(): string[] {
    return Array.from({ length: this.stored.nodes }, (_unused, index) => `COMP-${index + 1}`)
  }

  /** Where its agent serves /health and /metrics. */
  monitorOf(computer: string): Endpoint {
    return { host: `127.${this.number}.${this.computers.indexOf(computer) + 1}.254`, port: 5444 }
  }

  addressesOf(computer: string): string[] {
    const network = `127.${this.number}.${this.computers.indexOf(computer) + 1}`
    return Array.from({ length: this.stored.partitions }, (_unused, index) => `${network}.${index + 1}`)
  }

  isRunning(): boolean {
    try {
      lockCluster(this.directory)()
      return false
    } catch {
      return true
    }
  }

  nodeDirectory(computer: string): string {
    return this.path('nodes', computer)
  }

  path(...segments: string[]): string {
    return join(this.directory, ...segments)
  }

  private async requireFreePorts({ isNew }: { isNew: boolean }): Promise<void> {
    for (const endpoint of this.ports) {
      if (await probePort(endpoint)) continue
      const elsewhere = isNew ? ', or give this cluster other addresses, such as --subnet 127.42.0.0/16' : ''
      throw portInUse(endpoint, elsewhere)
    }
  }
}
