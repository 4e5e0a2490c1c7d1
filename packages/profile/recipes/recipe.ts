import { FLAG_PATTERN } from '#runtime/formats/flags'
import type { ChildView, InstanceDetail, Publication } from '#types/instance'
import type { InstanceRequest } from '#types/service'
import { type Origin, ProfileError } from '../errors.ts'
import { type Options, plainText, textOf, type Value } from '../escaping/values.ts'
import { didYouMean, nearest } from '../suggest.ts'

/** The instance that a profile deploys. */
export interface InstanceLink {
  detail: InstanceDetail
  /** Sent to the master once the instance's promises have been checked. */
  publication: Publication
  request(title: string, request: InstanceRequest): Promise<ChildView | null>
  /** In a check, what stands for a value that a child was to publish and has not. */
  standIn?: string
  /** Told of the types that the release offers. */
  onTypes?(types: string[]): void
}

/** All the effects that a recipe may have. */
export interface Part {
  name: string
  /** The partition, or the release's folder while a release is built. */
  directory: string
  /** Undefined while a release is built. */
  link: InstanceLink | undefined
  /** False in a check, which must not act on the author's machine. */
  mayRun: boolean
  /** The options with a requester's text still guarded, for a recipe that reads them as syntax or as a path. */
  guarded: Options
  /** Where an option is set, or else the recipe. `text` is where its value starts. */
  origin(option: string, of?: 'text'): Origin
  /** Resolves a path or URL against the file that defines the part. */
  locate(reference: string): string
  /** Resolves a guarded path against the folder. */
  path(guarded: string): string
  /** Reads a template or a profile. One that this run has rendered is still guarded. */
  read(location: string, md5sum?: string): Promise<string>
  /** To be told of a download that no checksum vouches for. */
  onUnchecked(url: string): void
  /** Writes and owns a file. `source` is what errors in it should name. */
  write(path: string, content: string | Buffer, mode: number, source?: string): Promise<void>
  /** What a part owns is deleted once no part owns it. */
  own(path: string): void
  option(reference: string): Promise<Value>
  section(name: string): Promise<Options>
  substitute(template: string, location: string): Promise<Value>
  runProfile(location: string): Promise<void>
  /**
   * If the options or `inputs` have changed, uninstalls the part and runs `install`. Else runs `update`, and returns
   * the last result.
   */
  once(install: () => Promise<Options>, more?: { update?: () => Promise<void>; inputs?: string }): Promise<Options>
}

/** A type without TypeBox, which would double the time that a profile's process takes to start. */
export interface OptionSchema {
  description: string
  required?: true
  /** Text, unless it says otherwise. */
  type?: 'map' | 'list'
  pattern?: RegExp
  /** Completes "must be ...", where the pattern is not met. */
  expected?: string
}

export type OptionSchemas = Record<string, OptionSchema>

type Typed<Schema> = Schema extends { type: 'map' } ? Options : Schema extends { type: 'list' } ? Value[] : string

export type OptionsOf<Schemas extends OptionSchemas> = Options & {
  [Name in keyof Schemas]: Schemas[Name] extends { required: true }
    ? Typed<Schemas[Name]>
    : Typed<Schemas[Name]> | undefined
}

interface Definition<Schemas extends OptionSchemas, Given> {
  name: string
  description: string
  /** A name with capitals, such as `config-KEY`, stands for many. */
  options: Schemas
  /** The options that it adds to its section. */
  adds?: Record<string, string>
  /** Runs at every run of the profile, and changes nothing the second time. Returns the options that it adds. */
  install(options: Given, part: Part): Promise<Options>
}

export type Recipe = Definition<OptionSchemas, Options>

function checkedOption(name: string, value: Value, schema: OptionSchema, part: Part): Value {
  const { type, pattern, expected = `a ${type}, from dumps or another part` } = schema
  const isMap = typeof value === 'object' && value !== null && !Array.isArray(value)
  const text = type ? '' : plainText(value)
  const fits = type ? (type === 'map' ? isMap : Array.isArray(value)) : (pattern?.test(text) ?? true)
  if (!fits) throw new ProfileError(part.origin(name), `[${part.name}]: "${name}" must be ${expected}.`)
  return type ? value : text
}

/** An empty option is one that is not set. */
function checkedOptions(schemas: OptionSchemas, options: Options, part: Part): Options {
  const checked = new Map(Object.entries(options))
  for (const [name, schema] of Object.entries(schemas)) {
    const value = checked.get(name) ?? ''
    if (value !== '') checked.set(name, checkedOption(name, value, schema, part))
    else if (!schema.required) checked.delete(name)
    else {
      const typed = nearest(
        name,
        [...checked.keys()].filter((key) => key !== 'recipe' && !(key in schemas)),
      )
      const hint = typed ? ` It has "${typed}".${didYouMean(typed, [name])}` : ''
      throw new ProfileError(part.origin(typed ?? name), `[${part.name}] needs the option "${name}".${hint}`)
    }
  }
  return Object.fromEntries(checked)
}

export function defineRecipe<const Schemas extends OptionSchemas>(
  recipe: Definition<Schemas, OptionsOf<Schemas>>,
): Recipe {
  return {
    ...recipe,
    install: (options, part) =>
      recipe.install(checkedOptions(recipe.options, options, part) as OptionsOf<Schemas>, part),
  }
}

export function linkOf({ link }: Part): InstanceLink {
  if (!link) throw new Error('this recipe works in an instance profile only, not in software.cfg.')
  return link
}

/** The guarded text of an option, or of the first of several that is set. */
export function guardedText({ guarded }: Part, ...names: string[]): string {
  const value = names.map((name) => guarded[name] ?? '').find((found) => found !== '')
  return textOf(value ?? '')
}

export const MODE = { pattern: /^0?[0-7]{3}$/, expected: 'an octal mode, such as 644' } as const
export const NUMBER = { pattern: /^\d{1,5}$/, expected: 'a whole number' } as const
export const FLAG = { pattern: FLAG_PATTERN, expected: 'true or false' } as const
export const MD5SUM = { description: 'The checksum that the file must have.' } as const
