import { mkdir, rm } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { writeAtomically } from '#runtime/files'
import { StateFile } from '#runtime/format'
import { sha256 } from '#runtime/secrets'
import { RawProfile } from './loader.ts'
import { folderOf, resolveLocation } from './locations.ts'
import type { InstanceLink, Part, Recipe } from './recipe.ts'
import { located, Resolver } from './resolver.ts'
import { NotReady, type Options, type Origin, textOf, wordsOf } from './values.ts'

interface Installed {
  files: string[]
  /** Results of `remember`, by a digest of the part's options. */
  results: Record<string, Options>
}

export interface Setting {
  directory: string
  recipes: readonly Recipe[]
  given: ReadonlyMap<string, Options>
  link?: InstanceLink
}

class Run {
  readonly installed: Installed = { files: [], results: {} }
  readonly waitingFor = new Set<string>()

  constructor(
    private readonly setting: Setting,
    private readonly before: Installed,
  ) {}

  async profile(location: string): Promise<void> {
    const raw = await RawProfile.load(location)
    const resolver: Resolver = new Resolver(raw, this.setting.given, (name, options, origin) =>
      this.install(options, this.part(resolver, name, options, origin)).catch((error) => {
        throw located(error, origin, `[${name}]: `)
      }),
    )
    const origin = raw.section('buildout')?.options.get('parts')?.origin ?? { location, line: 1 }
    for (const name of wordsOf(textOf(await resolver.option('buildout:parts', 'buildout', origin)))) {
      try {
        await resolver.section(name, origin)
      } catch (error) {
        if (!(error instanceof NotReady)) throw error
        this.waitingFor.add(error.message)
      }
    }
  }

  private async install(options: Options, part: Part): Promise<Options> {
    const recipe = this.setting.recipes.find(({ name }) => name === options.recipe)
    if (!recipe) throw new Error(`the recipe ${options.recipe} is unknown. docs/releases.md lists the recipes.`)
    return recipe.install(options, part)
  }

  private part(resolver: Resolver, name: string, options: Options, origin: Origin): Part {
    const { directory, link } = this.setting
    return {
      name,
      directory,
      link,
      locate: (reference) => resolveLocation(reference, folderOf(origin.location)),
      option: (reference) => resolver.option(reference, name, origin),
      section: (section) => resolver.section(section, origin),
      substitute: (text, location) => resolver.substitute(text, name, { location, line: 1 }),
      runProfile: (location) => this.profile(location),
      write: async (path, content, mode) => {
        const file = resolve(directory, path)
        this.installed.files.push(file)
        await mkdir(dirname(file), { recursive: true })
        await writeAtomically(file, content, { mode })
      },
      remember: async (work) => {
        const key = sha256(JSON.stringify([name, options]))
        const result = this.before.results[key] ?? (await work())
        this.installed.results[key] = result
        return result
      },
    }
  }
}

/** Installs the parts of a profile. Returns what they wait for, which is nothing if the run is complete. */
export async function runProfile(location: string, setting: Setting): Promise<string[]> {
  const record = new StateFile<Installed>(join(setting.directory, '.installed.json'), 1)
  const before = (await record.read()) ?? { files: [], results: {} }
  const run = new Run(setting, before)
  const { installed } = run
  let complete = false
  try {
    await run.profile(location)
    complete = run.waitingFor.size === 0
    return [...run.waitingFor]
  } finally {
    // Only a complete run shows which files are no longer wanted.
    const leftOver = before.files.filter((file) => !installed.files.includes(file))
    if (complete) await Promise.all(leftOver.map((file) => rm(file, { force: true })))
    await record.write(complete ? installed : { files: [...installed.files, ...leftOver], results: installed.results })
  }
}
