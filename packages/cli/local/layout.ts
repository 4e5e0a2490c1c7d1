import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { takeProcessLock } from '#runtime/storage/process-lock'
import { StateFile } from '#runtime/storage/state-file'
import { type Endpoint, formatEndpoint, httpsUrl } from '#runtime/system/address'
import { portInUse, probePort } from '#runtime/system/ports'

export interface ClusterLayoutOptions {
  subnet?: string
  nodes?: number
  partitions?: number
}

type StoredOptions = Required<ClusterLayoutOptions>

const DEFAULTS: StoredOptions = { subnet: '127.77.0.0/16', nodes: 3, partitions: 10 }

function fileIn(directory: string): StateFile<StoredOptions> {
  return new StateFile(join(directory, 'local.json'), 1)
}

/** Locks the cluster's folder, and returns the function that unlocks it. */
export function lockCluster(directory: string): () => void {
  return takeProcessLock(join(directory, 'up.lock'), 'This cluster')
}

function badOption(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_OPTION', message, remedy })
}

function subnetNumberOf(subnet: string): number {
  const [, number] = /^127\.(0|[1-9]\d{0,2})\.0\.0\/16$/.exec(subnet) ?? []
  if (number && Number(number) <= 255) return Number(number)
  throw badOption(`The subnet ${JSON.stringify(subnet)} is not 127.N.0.0/16.`, 'Give one such as 127.42.0.0/16.')
}

/** Refuses a new subnet, since addresses stand in published URLs, and a smaller cluster, which would strand data. */
function requireCompatible(directory: string, stored: StoredOptions, wanted: StoredOptions): void {
  const remedy = 'Leave the option out, or start another cluster with --dir.'
  if (wanted.subnet !== stored.subnet)
    throw badOption(`The cluster in ${directory} uses the subnet ${stored.subnet}.`, remedy)
  for (const count of ['nodes', 'partitions'] as const) {
    if (wanted[count] < stored[count]) {
      throw badOption(`The cluster in ${directory} has --${count} ${stored[count]}, and cannot shrink.`, remedy)
    }
  }
}

/** Says which computers, addresses and folders a local cluster has. */
export class ClusterLayout {
  readonly ca: Endpoint
  readonly master: Endpoint
  readonly console: Endpoint
  /** This is the N of 127.N.0.0/16. */
  readonly subnetNumber: number

  private constructor(
    readonly directory: string,
    private readonly stored: StoredOptions,
  ) {
    this.subnetNumber = subnetNumberOf(stored.subnet)
    this.ca = { host: `127.${this.subnetNumber}.0.1`, port: 8890 }
    this.master = { host: `127.${this.subnetNumber}.0.2`, port: 5443 }
    this.console = { ...this.master, port: 5080 }
  }

  static withDefaults(directory: string): ClusterLayout {
    return new ClusterLayout(directory, DEFAULTS)
  }

  /** Returns undefined if the folder holds no local cluster. */
  static async read(directory: string): Promise<ClusterLayout | undefined> {
    const stored = await fileIn(directory).read()
    return stored && new ClusterLayout(directory, stored)
  }

  /** Checks the options and stores them. An option that is left out keeps its value from the last start. */
  static async update(directory: string, options: ClusterLayoutOptions): Promise<ClusterLayout> {
    const file = fileIn(directory)
    const stored = await file.read()
    const { subnet, nodes, partitions } = { ...DEFAULTS, ...stored, ...options }
    const layout = new ClusterLayout(directory, { subnet, nodes, partitions })
    if (stored) requireCompatible(directory, stored, layout.stored)
    await layout.requireFreePorts({ isNew: !stored })
    await file.write(layout.stored)
    return layout
  }

  /** Lists the endpoints of the control plane. */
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

  /** Returns the endpoint at which the computer's agent serves /health and /metrics. */
  monitorOf(computer: string): Endpoint {
    return { host: `127.${this.subnetNumber}.${this.computers.indexOf(computer) + 1}.254`, port: 5444 }
  }

  addressesOf(computer: string): string[] {
    const network = `127.${this.subnetNumber}.${this.computers.indexOf(computer) + 1}`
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
