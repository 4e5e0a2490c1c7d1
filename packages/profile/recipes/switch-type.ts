import { omit } from '#runtime/maps'
import { untaintedText } from '../escaping/values.ts'
import { didYouMean } from '../suggest.ts'
import { defineRecipe, instanceOf } from './recipe.ts'

export const switchSoftwareType = defineRecipe({
  name: 'slapos.cookbook:switch-softwaretype',
  description:
    "Runs the profile of the instance's type, which also sees `[slap-parameter]` and `[slap-configuration]`.",
  options: { TYPE: { description: 'A `section:option` that names the profile, or its path.' } },
  async install(options, part) {
    const { type } = instanceOf(part).detail
    const profiles = new Map(Object.entries(omit(options, 'recipe', 'depends')))
    if (!profiles.has('default')) profiles.set('default', profiles.get('RootSoftwareInstance') ?? '')
    const types = [...profiles.keys()].filter((name) => name !== 'RootSoftwareInstance' && profiles.get(name))
    instanceOf(part).onTypes?.(types)
    const chosen = untaintedText(profiles.get(type) ?? '')
    if (!chosen) {
      const hint = didYouMean(type, types)
      throw new Error(`this release has no type ${JSON.stringify(type)}.${hint} Its types are: ${types.join(', ')}.`)
    }
    // A bare "section:option" is looked up only now, so that the templates of other types are not rendered.
    const profile = /^[\w.-]+:[\w.-]+$/.test(chosen) ? untaintedText(await part.option(chosen)) : chosen
    await part.runProfile(part.locate(profile))
    return {}
  },
})
