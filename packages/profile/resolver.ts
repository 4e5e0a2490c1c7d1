import { describeError } from '#runtime/errors'
import type { RawOption, RawProfile, RawSection } from './loader.ts'
import { folderOf } from './locations.ts'
import { loadDump, NotReady, type Options, type Origin, ProfileError, textOf, type Value } from './values.ts'

/** Installs a section that has a recipe, and returns the options that the recipe adds to it. */
export type Installer = (name: string, options: Options, origin: Origin) => Promise<Options>

const REFERENCE = /\$\$|\$\{([^{}]*)\}/g

/**
 * Gives options their values. A section with a recipe is installed when it is first referred to, so dependencies
 * come before their users. A value is substituted once, and never read as syntax again.
 */
export class Resolver {
  private readonly finished = new Map<string, Map<string, Value>>()
  private readonly waiting = new Map<string, NotReady>()
  private readonly open = new Map<string, { raw: RawSection; values: Map<string, Value> }>()
  private readonly trail: string[] = []

  constructor(
    private readonly profile: RawProfile,
    /** Values that override the profile's own. They are data: `recipe` among them is no recipe. */
    private readonly given: ReadonlyMap<string, Options>,
    private readonly install: Installer,
  ) {}

  async section(name: string, from: Origin): Promise<Options> {
    if (this.open.has(name)) throw this.circle(`[${name}]`, from)
    return Object.fromEntries(await this.finish(name, from))
  }

  /** `reference` is `section:option`, or `:option` for one of `current`. */
  async option(reference: string, current: string, from: Origin): Promise<Value> {
    const [sectionName, name, ...extra] = reference.split(':')
    if (!name || extra.length > 0) throw new ProfileError(from, `"${reference}" is not "section:option".`)
    const section = sectionName || current
    if (name === '_buildout_section_name_') return section
    if (name === '_profile_base_location_' && section === current) return folderOf(from.location)

    const value = await this.lookUp(section, name, from)
    if (value !== undefined) return value
    throw new ProfileError(from, `the section [${section}] has no option "${name}".`)
  }

  async substitute(text: string, current: string, from: Origin): Promise<Value> {
    let result = ''
    let position = 0
    for (const match of text.matchAll(REFERENCE)) {
      const [whole, reference] = match
      // "$${" defers a reference: a template writes it out as "${".
      const escaped = text[match.index + 2] === '{' ? '$' : '$$'
      const value = reference === undefined ? escaped : await this.option(reference, current, from)
      if (whole === text) return value
      result += text.slice(position, match.index) + textOf(value)
      position = match.index + whole.length
    }
    return result + text.slice(position)
  }

  private async lookUp(section: string, name: string, from: Origin): Promise<Value | undefined> {
    const open = this.open.get(section)
    if (!open) return (await this.finish(section, from)).get(name)
    const raw = open.raw.options.get(name)
    if (raw && !open.values.has(name)) open.values.set(name, await this.evaluate(section, name, raw))
    return open.values.get(name)
  }

  private async evaluate(section: string, name: string, { text, origin }: RawOption): Promise<Value> {
    const reference = `${section}:${name}`
    if (this.trail.includes(reference)) throw this.circle(reference, origin)
    this.trail.push(reference)
    try {
      const dump = loadDump(text)
      return dump ? dump.value : await this.substitute(text, section, origin)
    } catch (error) {
      throw located(error, origin)
    } finally {
      this.trail.pop()
    }
  }

  private async finish(name: string, from: Origin): Promise<Map<string, Value>> {
    const known = this.finished.get(name)
    if (known) return known
    if (this.waiting.has(name)) throw this.waiting.get(name)
    const given = this.given.get(name)
    const raw = this.profile.section(name) ?? (given && { origin: from, options: new Map() })
    if (!raw) throw new ProfileError(from, `there is no section [${name}].`)

    const values = new Map(Object.entries(given ?? {}))
    this.open.set(name, { raw, values })
    try {
      for (const option of raw.options.keys()) await this.lookUp(name, option, from)
      const recipe = given ? undefined : raw.options.get('recipe')
      const added =
        recipe && values.get('recipe') ? await this.install(name, Object.fromEntries(values), recipe.origin) : {}
      for (const [option, value] of Object.entries(added)) values.set(option, value)
    } catch (error) {
      if (error instanceof NotReady) this.waiting.set(name, error)
      throw error
    } finally {
      this.open.delete(name)
    }
    this.finished.set(name, values)
    return values
  }

  private circle(last: string, origin: Origin): ProfileError {
    return new ProfileError(origin, `references go in a circle: ${[...this.trail, last].join(', ')}.`)
  }
}

export function located(error: unknown, origin: Origin, prefix = ''): Error {
  if (error instanceof ProfileError || error instanceof NotReady) return error
  return new ProfileError(origin, prefix + describeError(error), error)
}
