import { generatedName } from '../host-names.ts'
import { type Flaw, quoted } from './parameters.ts'

export interface Claim {
  name: string
  /** The parameter and its text, as an error names them. */
  key: string
  text: string
}

export interface Claimant {
  reference: string
  /** The names that it held after the last plan. */
  held: readonly string[]
  claims: readonly Claim[]
  /** Whether it may want names that are not known, because it is stopped or a parameter cannot be read. */
  isUnclear: boolean
}

/** Who holds which name. A name stays with its holder for as long as that asks for it, however old another site is. */
export class NameRegister {
  private readonly holders = new Map<string, string>()

  constructor(
    claimants: readonly Claimant[],
    private readonly domain: string,
  ) {
    for (const claimant of claimants) for (const name of keptNames(claimant)) this.holders.set(name, claimant.reference)
  }

  clashes({ reference, claims }: Claimant): Flaw[] {
    const isTaken = (name: string): boolean => (this.holders.get(name) ?? reference) !== reference
    return claims
      .filter(({ name }) => isTaken(name) || this.isGeneratedForAnother(name, reference))
      .map(({ key, text }) => ({
        text: `${key} ${quoted(text)} clashes`,
        remedy: 'Another site has this name: choose another.',
      }))
  }

  grant({ reference, claims }: Claimant): void {
    for (const { name } of claims) this.holders.set(name, reference)
  }

  /** Also for sites that do not exist yet, whose name could otherwise be taken in advance. */
  private isGeneratedForAnother(name: string, reference: string): boolean {
    const label = /^softinst\d+\./.exec(name)?.[0]
    return name === `${label}${this.domain}` && name !== generatedName(reference, this.domain)
  }
}

/** A site that is not served gains no name. But a typing error or a pause must not cost it those that it has. */
export function keptNames({ held, claims, isUnclear }: Claimant): string[] {
  return held.filter((name) => isUnclear || claims.some((claim) => claim.name === name))
}
